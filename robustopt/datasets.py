"""Real market data to try the library on, read from the files that the arch package ships."""

from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from robustopt.core.errors import RobustOptError

__all__ = ["markets", "sp500"]


def sp500() -> pd.Series:
    """Daily closes of the S&P 500 index, 1999-2018.

    The data are Yahoo! Finance's, as distributed in Kevin Sheppard's arch package.

    Returns
    -------
    Series of 5,031 closes, indexed by date.

    Examples
    --------
    >>> float(sp500().iloc[-1])
    2506.850098
    """
    return _column("sp500", "Adj Close").rename("S&P 500")


def markets() -> pd.DataFrame:
    """Daily prices of the S&P 500, the NASDAQ Composite and WTI crude oil, 1999-2018.

    It holds the days on which all three have a price. They are as distributed in Kevin Sheppard's
    arch package, which credits Yahoo! Finance for the S&P 500 and FRED for the oil price.

    Returns
    -------
    DataFrame of shape (5012, 3), indexed by date.

    Examples
    --------
    >>> list(markets().columns)
    ['S&P 500', 'NASDAQ', 'WTI oil']
    """
    nasdaq = _column("nasdaq", "Adj Close").rename("NASDAQ")
    oil = _column("wti", "DCOILWTICO").rename("WTI oil")
    return pd.concat([sp500(), nasdaq, oil], axis=1, join="inner").dropna()


def _column(dataset: str, column: str) -> pd.Series:
    # Importing arch takes seconds, so only its location is looked up.
    spec = find_spec("arch")
    if spec is None or spec.origin is None:
        raise RobustOptError("The sample data come with the arch package: pip install arch.")
    path = Path(spec.origin).parent / "data" / dataset / f"{dataset}.csv.gz"
    table = pd.read_csv(path, index_col="Date", na_values=".")
    return table[column].set_axis(pd.to_datetime(table.index, format="%m/%d/%Y"))
