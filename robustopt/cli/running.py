"""What every command shares: groups of options, plain notices, and errors without tracebacks."""

import inspect
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import typer

from robustopt.cli.output import Output, Report, printable
from robustopt.core.errors import RobustOptError, RobustOptWarning

# The library's messages name Python arguments. These are the same remedies on the command line.
_REMEDIES = {
    r'\bcolumns=("[^"]*")': r"--column \1",
    r'\b(missing|duplicates|date_order|decimal|encoding|expiry|symbol|dependence)="([^"\s]*)"': (
        lambda match: f"--{match[1].replace('_', '-')} {match[2]}"
    ),
    r"^(level|confidence|dependence|window|horizon|spot|forward|discount|radius|family|threshold"
    r"|tol|method|time_limit|duplicates|date_order|decimal|separator|expiry)(?= must)": (
        lambda match: f"--{match[1].replace('_', '-')}"
    ),
    r"^Each of (size|cone)s must": r"--\1 must",
    r"^p must": "--order must",
    r"^(penalty_)?weight must": "--penalty must",
    r"\bdensity_bound\b(?!=)": "--density-bound",
    r"\bgive radius and\b": "give --radius and",
    r"\b(discount|solver)=(?= )": r"--\1",
    r'\bsheet=("[^"]*")': r"--sheet \1",
    r"\bpercent=True": "--percent",
    r"\bpercent=False": "--no-percent",
    r"\buse read_returns": "add --returns",
    r"\buse read_quotes": "give it to robustopt price after --quotes",
    r"\bread (it|them) as prices|\buse Market\.from_prices": "leave out --returns",
    r"\buse fit_pareto\b": "use --family pareto",
    r"\bro\.repair_quotes": "--repair",
    r"from ro\.implied_forward\(quotes\)": "from parity, by leaving out --forward and --discount",
    r" \(see \.option_positions\)": "",
    r"Give the forward yourself": "Give --forward",
    r": shorten it,": ": shorten it with --horizon,",
    r"a higher p, such as p=inf": "a higher --order, such as inf",
    r"pass more losses, or lower thresholds": "use a longer history",
}


def command(function: Callable[..., Report]) -> Callable[..., None]:
    """Make a command of a function that returns a report.

    An argument annotated with a dataclass stands for that class's fields as options.
    """
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)}
    parameters: list[inspect.Parameter] = []
    for name, parameter in own.items():
        parameters += _fields(groups[name]) if name in groups else [parameter]
    parameters += _fields(Output)

    def run(**options: Any) -> None:
        output = _take(Output, options)
        inputs = [value for value in options.values() if isinstance(value, Path)]
        grouped = {name: _take(group, options) for name, group in groups.items()}
        _execute(lambda: function(**grouped, **options), output, inputs)

    run.__name__, run.__doc__ = function.__name__, function.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run


def _fields(group: Any) -> list[inspect.Parameter]:
    fields = inspect.signature(group).parameters.values()
    return [field.replace(kind=field.KEYWORD_ONLY) for field in fields]


def _take(group: Any, options: dict[str, Any]) -> Any:
    return group(**{field.name: options.pop(field.name) for field in _fields(group)})


def _execute(compute: Callable[[], Report], output: Output, inputs: list[Path]) -> None:
    notices: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        text = in_options(str(message))
        if text not in notices:
            notices.append(text)
            print(f"Notice: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("always", RobustOptWarning)
        try:
            output.check(inputs)
            output.deliver(compute(), notices)
        except (RobustOptError, MemoryError) as error:
            text = in_options(str(error)) or "Out of memory. Use fewer rows or assets."
            print(f"Error: {text}", file=sys.stderr)
            raise typer.Exit(1) from None


def notice(message: str) -> None:
    """Tell the user of a caveat, on stderr and in the JSON."""
    warnings.warn(message, RobustOptWarning, stacklevel=2)


def in_options(message: str) -> str:
    """A message of the library, in terms of the command line."""
    for pattern, option in _REMEDIES.items():
        message = re.sub(pattern, option, message)  # type: ignore[call-overload]
    return printable(message)
