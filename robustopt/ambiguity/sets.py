"""The sets of distributions. What a set leaves open comes from the data of each call."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustopt.core.checks import (
    Labels,
    Table,
    align,
    as_choice,
    as_floats,
    as_number,
    as_table,
    per_asset,
)
from robustopt.core.errors import InputError, UnsupportedError
from robustopt.core.types import FloatArray
from robustopt.risk.ordering import conjugate, lp_norm


class AmbiguitySet:
    """A set of distributions that a figure must hold for."""


def as_ambiguity(value: Any) -> AmbiguitySet:
    """Return an ambiguity set, or say how to make one."""
    if not isinstance(value, AmbiguitySet):
        raise InputError(
            f"ambiguity must be a set such as Wasserstein(0.01) or Moments(), not {value!r:.60}."
        )
    return value


def _keep(part: AmbiguitySet, name: str, *, finite: bool = True) -> None:
    """Check the numbers in a field, and hold a copy that the caller cannot change."""
    value = getattr(part, name)
    if value is None:
        return
    value = pd.Series(value) if isinstance(value, Mapping) else value
    array = np.array(as_floats(value, name))
    if array.ndim == 0:
        value = as_number(value, name, finite=finite)
    elif array.ndim > 1 and name != "cov":
        raise InputError(f"{name} must be one number, or one per asset, not shape {array.shape}.")
    else:
        if finite:
            as_table(value, name)
        elif np.isnan(array).any():
            raise InputError(f"{name} has NaN: use inf or -inf for an asset with no bound.")
        array.flags.writeable = False
        value = value.astype(float).copy() if isinstance(value, pd.Series | pd.DataFrame) else array
    object.__setattr__(part, name, value)


@dataclass(frozen=True, eq=False)
class Wasserstein(AmbiguitySet):
    """The distributions within a Wasserstein distance of the data.

    Parameters
    ----------
    radius : float
        In the units of the data: returns, or losses where losses are passed.
    p : float in [1, inf]
        The order of the distance.
    norm : 1, 2 or inf
        The norm that measures a move of several assets.
    lower, upper : float or one per asset, optional
        Bounds on the support. ``lower=-1`` keeps simple returns possible.

    Examples
    --------
    >>> Wasserstein(0.01, norm=1, lower=-1)
    Wasserstein(radius=0.01, p=1.0, norm=1.0, lower=-1.0, upper=None)
    """

    radius: float
    p: float = 1
    norm: float = 2
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        norm = math.inf if isinstance(self.norm, str) and self.norm == "inf" else self.norm
        object.__setattr__(self, "radius", as_number(self.radius, "radius", at_least=0))
        object.__setattr__(self, "p", as_number(self.p, "p", at_least=1, finite=False))
        object.__setattr__(self, "norm", float(as_choice(norm, "norm", (1, 2, math.inf))))
        _keep(self, "lower", finite=False)
        _keep(self, "upper", finite=False)
        if np.ndim(self.lower) == np.ndim(self.upper) == 0:
            self._support(1)

    @property
    def _dual_norm(self) -> float:
        return conjugate(self.norm)

    def _support(self, size: int, labels: Labels | None = None) -> tuple[FloatArray, FloatArray]:
        """The bounds of each asset, infinite where there is none."""
        lower, upper = (
            per_asset(default if value is None else value, name, size, labels, finite=False)
            for name, value, default in [
                ("lower", self.lower, -math.inf),
                ("upper", self.upper, math.inf),
            ]
        )
        if (lower > upper).any():
            raise InputError("lower is above upper: the support is empty.")
        return lower, upper

    def _support_around(self, table: Table) -> tuple[FloatArray, FloatArray]:
        """The bounds of each asset, checked to hold the data."""
        lower, upper = self._support(table.values.shape[1], table.columns)
        if self.lower is None and self.upper is None:
            return lower, upper
        outside = (table.values < lower) | (table.values > upper)
        if outside.any():
            row, column = np.argwhere(outside)[0].tolist()
            raise InputError(
                f"The data has {table.values[row, column]:g} in row "
                f"{row if table.rows is None else table.rows[row]}, column "
                f"{column if table.columns is None else table.columns[column]!r}, outside the "
                f"support [{lower[column]:g}, {upper[column]:g}]. Widen lower and upper."
            )
        return lower, upper


class Centre(NamedTuple):
    """A mean of shape (d,), a covariance, a factor F with ``F.T @ F`` equal to it, and labels."""

    mean: FloatArray
    cov: FloatArray
    factor: FloatArray
    labels: Labels | None


def _mean(values: FloatArray, probabilities: FloatArray) -> Any:
    """Exact for a constant, whose rounding would pass for a spread and make some risks infinite."""
    likeliest = values[probabilities.argmax()]
    return likeliest + probabilities @ (values - likeliest)


def _factor(cov: FloatArray) -> FloatArray:
    """A square root of a covariance matrix, found from its correlations so that units cancel."""
    std = np.sqrt(np.abs(np.diag(cov)))
    unit = np.where(std > 0, std, std.max() or 1.0)
    correlation = cov / np.outer(unit, unit)
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise InputError("cov is not symmetric: check its entries and its labels.")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -1e-9 * max(values[-1], 1):
        raise InputError(
            f"cov is not positive semidefinite: it has the eigenvalue "
            f"{np.linalg.eigvalsh(cov)[0]:.6g}. Estimate all its entries from the same rows."
        )
    kept = values > 1e-14 * values[-1] if values[-1] > 0 else [0]
    return np.sqrt(np.maximum(values[kept], 0))[:, None] * vectors[:, kept].T * std


def _covariance(cov: Any, labels: Labels | None) -> FloatArray:
    if isinstance(cov, pd.DataFrame):
        order = tuple(cov.index) if labels is None else labels
        cov = align(align(cov, order, "cov").T, order, "cov").T
    matrix = np.atleast_2d(as_floats(cov, "cov"))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"cov must be a square matrix, not shape {matrix.shape}.")
    return matrix


class MomentSet(AmbiguitySet):
    """A set that is described by a mean and a covariance."""

    mean: Any
    cov: Any

    def _check_moments(self) -> None:
        _keep(self, "mean")
        _keep(self, "cov")
        if self.cov is not None:
            _factor(_covariance(self.cov, None))
            if self.mean is not None:
                self._resolve(None, None)

    def _given_cov(self) -> Any:
        return self.cov

    def _resolve(
        self, data: Table | None, probabilities: FloatArray | None, labels: Labels | None = None
    ) -> Centre:
        """The moments in the order of the data's columns, or else of ``labels``.

        Those that the set leaves out are the data's, with no correction for the sample size.
        """
        cov = self._given_cov()
        given = [tuple(x.index) for x in (self.mean, cov) if hasattr(x, "index")]
        labels = next((x for x in (data and data.columns, labels, *given) if x is not None), None)
        if data is None or probabilities is None:
            if self.mean is None or cov is None:
                raise InputError(
                    f"{type(self).__name__} takes the moments that it was not given from data: "
                    "pass some, or give it both the mean and the spread."
                )
            matrix = _covariance(cov, labels)
            size, mean = len(matrix), self.mean
        else:
            size, own_mean = data.values.shape[1], _mean(data.values, probabilities)
            mean = own_mean if self.mean is None else self.mean
            if cov is None:
                centred = (data.values - own_mean) * np.sqrt(probabilities)[:, None]
                cov = centred.T @ centred
            matrix = _covariance(cov, labels)
        if len(matrix) != size:
            raise InputError(f"The spread is given for {len(matrix)} assets, the data has {size}.")
        return Centre(per_asset(mean, "mean", size, labels), matrix, _factor(matrix), labels)


@dataclass(frozen=True, eq=False)
class Moments(MomentSet):
    """The distributions with a given mean, and a given covariance or central moment.

    Parameters
    ----------
    mean : float or array of shape (d,), optional
    cov : float or array of shape (d, d), optional
    std : float, optional
        For one loss or asset, in place of ``cov``: the ``order``-th root of
        ``E|X - mean|**order``.
    order : float above 1
        An order other than 2 is for one loss or asset.

    Moments that are left out are those of the data, with no correction for the sample size.

    Examples
    --------
    >>> Moments(0, std=0.2, order=3)
    Moments(mean=0.0, cov=None, std=0.2, order=3.0)
    """

    mean: Any = None
    cov: Any = None
    _: KW_ONLY
    std: float | None = None
    order: float = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", as_number(self.order, "order", above=1))
        if self.std is not None:
            object.__setattr__(self, "std", as_number(self.std, "std", at_least=0))
        if self.cov is not None and (self.std is not None or self.order != 2):
            raise InputError("cov is a moment of order 2: pass either cov, or std with its order.")
        self._check_moments()

    def _given_cov(self) -> Any:
        return self.cov if self.std is None else self.std**2

    def _resolve(
        self, data: Table | None, probabilities: FloatArray | None, labels: Labels | None = None
    ) -> Centre:
        """As for any moment set. With another order than 2, the factor is that ``std``."""
        centre = super()._resolve(data, probabilities, labels)
        if self.order != 2 and len(centre.mean) > 1:
            raise UnsupportedError(
                f"A moment of order {self.order:g} describes one loss or asset. "
                "For several assets use Moments(mean, cov)."
            )
        if self.order == 2 or self.std is not None or data is None or probabilities is None:
            return centre
        values = data.values[:, 0]
        std = np.array(
            [[lp_norm(values - _mean(values, probabilities), probabilities, self.order)]]
        )
        return centre._replace(cov=std**2, factor=std)


@dataclass(frozen=True, eq=False)
class Gelbrich(MomentSet):
    """The distributions whose mean and covariance are near the given ones (Gelbrich, 1990).

    For one loss the condition is ``(m - mean)² + (s - std)² <= radius²``. The set holds the
    Wasserstein ball of order 2 and the same radius.

    Parameters
    ----------
    radius : float
    mean : float or array of shape (d,), optional
    cov : float or array of shape (d, d), optional
        Moments that are left out are those of the data.

    Examples
    --------
    >>> Gelbrich(0.1, 0, 1)
    Gelbrich(radius=0.1, mean=0.0, cov=1.0)
    """

    radius: float
    mean: Any = None
    cov: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", as_number(self.radius, "radius", at_least=0))
        self._check_moments()


@dataclass(frozen=True)
class Unrestricted(AmbiguitySet):
    """All distributions. With `superhedge` it gives the model-free price.

    Examples
    --------
    >>> Unrestricted()
    Unrestricted()
    """
