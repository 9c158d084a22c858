"""The discrete distribution that worst cases and martingale measures are returned as."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustopt.core.checks import Labels, as_floats, as_probabilities, as_table
from robustopt.core.types import FloatArray


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """Finitely many points with their probabilities.

    Parameters
    ----------
    points : array of shape (m,) or (m, d)
    probabilities : array of shape (m,)
    columns : tuple, optional
        Names of the d coordinates.

    Examples
    --------
    >>> float(Distribution([0.0, 4.0], [0.75, 0.25]).mean())
    1.0
    """

    points: FloatArray
    probabilities: FloatArray
    columns: Labels | None = None

    def __post_init__(self) -> None:
        table = as_table(self.points, "points")
        probabilities = as_probabilities(self.probabilities, len(table.values), table.rows)
        object.__setattr__(self, "points", as_floats(self.points, "points"))
        object.__setattr__(self, "probabilities", probabilities)

    def mean(self) -> Any:
        """The mean: a number for flat points, else one per coordinate."""
        return self.probabilities @ self.points

    def merged(self) -> "Distribution":
        """The same distribution with sorted, distinct points of positive probability."""
        return Distribution(*merge(self.points, self.probabilities), self.columns)

    def to_frame(self) -> pd.DataFrame:
        """A row per point, with its probability in the last column."""
        points = self.points.reshape(len(self.points), -1)
        default = ["point"] if points.shape[1] == 1 else None
        frame = pd.DataFrame(points, columns=list(self.columns) if self.columns else default)
        frame.insert(points.shape[1], "probability", self.probabilities, allow_duplicates=True)
        return frame

    def __repr__(self) -> str:
        mean = np.array2string(np.asarray(self.mean()), precision=6, threshold=8)
        return f"Distribution({len(self.points)} points, mean {mean})"


def merge(points: FloatArray, probabilities: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Sort points, add the probabilities of equal ones, and drop those that have none."""
    held = np.flatnonzero(probabilities)
    rows = points[held].reshape(len(held), -1)
    order = np.lexsort(rows.T[::-1])
    rows, held = rows[order], held[order]
    new = np.ones(len(held), dtype=bool)
    new[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    return points[held[new]], np.add.reduceat(probabilities[held], np.flatnonzero(new))
