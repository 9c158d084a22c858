"""The ``robustopt`` command. NumPy, pandas and cvxpy load only once a command runs."""

import typer

import robustopt
from robustopt.cli import backtest, portfolio, price, risk, solvers, tail
from robustopt.cli.running import command

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for function in (
    price.price,
    risk.risk,
    portfolio.portfolio,
    backtest.backtest,
    tail.tail,
    solvers.solvers,
):
    app.command()(command(function))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"robustopt {robustopt.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version and exit."
    ),
) -> None:
    """Certified superhedging prices and worst-case risk from data.

    Each command runs on sample data when it is given no file.

    \b
    Example:
      robustopt price --call 2500 --horizon 21
    """


def main() -> None:
    """Run the command line."""
    app(prog_name="robustopt")
