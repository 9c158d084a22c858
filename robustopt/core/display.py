"""How results print in a terminal and in a notebook."""

from abc import ABC, abstractmethod
from html import escape
from typing import Any

import numpy as np
import pandas as pd


def show(value: Any) -> str:
    """A short text for a number, a vector or anything else."""
    if isinstance(value, float):
        return f"{value + 0.0:.7g}"
    if isinstance(value, pd.Series):
        items = [f"{label}: {show(item)}" for label, item in value.iloc[:9].items()]
    elif isinstance(value, np.ndarray | tuple):
        items = [show(item) for item in np.ravel(value)[:9].tolist()]
    else:
        return str(value)
    return ", ".join(items if len(items) < 9 else [*items[:8], f"... ({np.size(value)} in all)"])


class Summarised(ABC):
    """A result that prints as a titled table. Dataclasses need ``repr=False`` to inherit it."""

    @abstractmethod
    def _summary(self) -> tuple[str, dict[str, Any]]:
        """The title, and the rows by name."""

    def __repr__(self) -> str:
        title, rows = self._summary()
        width = max(map(len, rows))
        return "\n".join([title, *(f"  {key:<{width}}  {show(v)}" for key, v in rows.items())])

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        body = "".join(
            f"<tr><th>{escape(key)}</th><td>{escape(show(value))}</td></tr>"
            for key, value in rows.items()
        )
        return f"<table><caption>{escape(title)}</caption>{body}</table>"
