"""What the plots share: axes, labels that stay text, and checks of their input."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from robustopt.core.errors import InputError

GREY = "0.78"


def axes(ax: Axes | None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def literal(name: Any) -> str:
    """A label that matplotlib neither typesets as mathematics nor hides from the legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def finish(ax: Axes, xlabel: str, ylabel: str, title: str = "", *, loc: Any = "best") -> Axes:
    """Label the axes, and add a legend if anything has a name."""
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    if title:
        ax.set_title(literal(title))
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc=loc, fontsize="small", framealpha=0.85, edgecolor="none")
    return ax


def by_name(result: Any, origin: str, *names: str) -> Mapping[Any, Any]:
    """Results with the given parts, from a dict of them or from one, which gets no name."""
    results = result if isinstance(result, Mapping) and result else {"": result}
    for each in results.values():
        expect(each, origin, *names)
    return results


def expect(value: Any, origin: str, *names: str) -> None:
    """Refuse anything but a result, or a table with rows, that has the given parts."""
    table = isinstance(value, pd.DataFrame)
    lacking = [name for name in names if not (name in value if table else hasattr(value, name))]
    if lacking or (table and value.empty):
        problem = f"has no {lacking[0]!r}" if lacking else "has no rows"
        raise InputError(f"Pass what {origin} returns. This {type(value).__name__} {problem}.")
