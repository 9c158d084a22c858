import sys
from functools import partial
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robustopt as ro
from robustopt.studies.fingerprint import Fingerprint

# Each defines f, whose results depend on the number put in place of @.
PROGRAMS = {
    "constant": "f = lambda x: x + @",
    "global": "LEVEL = @\nf = lambda x: x + LEVEL",
    "default": "def f(x, *, level=@): return x + level",
    "closure": "f = (lambda level: lambda x: x + level)(@)",
    "helper": "def helper(): return @\nf = lambda x: [helper() for _ in range(x)]",
    "recursion": "def f(x): return f(x - 1) if x else @",
    "partial": "f = functools.partial(pow, exp=@)",
    "array": "W = np.r_[np.zeros(5000), @, np.zeros(5000)]\nf = lambda x: x * W",
    "method": "class A:\n  def go(self, x): return x + @\nf = A().go",
    "base class": "class A:\n  k = @\nclass B(A):\n  def __call__(s, x): return s.k\nf = B()",
    "slots": "class A:\n  __slots__ = 'k',\na = A(); a.k = @\nf = lambda x: a.k",
    "dataclass": "@dataclasses.dataclass\nclass A:\n  k: int\na = A(@)\nf = lambda x: a.k",
    "named tuple": "a = collections.namedtuple('A', 'k')(@)\nf = lambda x: a.k",
    "enum": "class A(enum.Enum):\n  k = @\nf = lambda x: A.k.value",
    "cached property": "class A:\n  @functools.cached_property\n  def k(self): return @\n"
    "a = A()\nf = lambda x: a.k",
    "cached function": "@functools.cache\ndef f(x): return x + @",
    "wrapper": "@functools.wraps(np.mean)\ndef f(x): return np.mean(x) + @",
    "library decorator": "@np.errstate(all='ignore')\ndef f(x): return x + @",
    "law": "law = stats.t(@)\nf = lambda x: law.rvs(x) + law.mean()",
    "payoff": "payoff = 2 * ro.payoffs.call(@)\nf = lambda x: payoff(x)",
    "market": "market = ro.Market([-0.1, @])\nf = lambda x: market.prices",
    "library function": "f = functools.partial(stats.moment, order=@)",
}


def fingerprint(item):
    return Fingerprint()(item)


def define(source, monkeypatch, name="script"):
    module = ModuleType(name)
    monkeypatch.setitem(sys.modules, name, module)
    module.__dict__.update(np=np, stats=stats, ro=ro)
    exec(f"import collections, dataclasses, enum, functools\n{source}", module.__dict__)
    return module


@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
def test_code_counts_by_what_it_does_not_by_where_it_stands_or_whether_it_ran(program, monkeypatch):
    def written(number, preamble=""):
        source = "@".join(program.split("@")[:-1]) + str(number) + program.split("@")[-1]
        return define(preamble + source, monkeypatch).f

    first, other = fingerprint(written(3)), fingerprint(written(4))
    moved = written(3, "# a comment\n\nunrelated = 1\n")
    moved(2)
    assert fingerprint(moved) == first != other


def test_the_users_own_modules_are_followed(monkeypatch):
    def study(source):
        define(source, monkeypatch, "helpers")
        return fingerprint(define("import helpers\nf = lambda x: helpers.g(x)", monkeypatch).f)

    assert study("g = lambda x: x") == study("h = 1\ng = lambda x: x") != study("g = lambda x: -x")


def test_data_counts_by_values_and_labels_not_by_layout():
    array = np.arange(6.0).reshape(3, 2)
    frame = pd.DataFrame(array, index=pd.date_range("2024-01-01", periods=3), columns=["A", "B"])
    assert fingerprint(array) == fingerprint(np.asfortranarray(array))
    assert fingerprint(frame) == fingerprint(frame.set_axis(frame.index.as_unit("s")))
    different = [array, array.reshape(2, 3), frame, frame.set_axis(["B", "A"], axis=1), frame["A"]]
    different += [1, 1.0, "1", True, (1,), [1], {1}, [[1], 1], [[1, 1]], partial(max, 1), np.sin]
    assert len(set(map(fingerprint, different))) == len(different)
