"""What every risk measure can do, and the two ways to combine measures: sums and maxima."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustopt.core.checks import as_number, as_probabilities, as_table, as_vector, per_asset
from robustopt.core.errors import InputError, UnsupportedError
from robustopt.core.types import FloatArray
from robustopt.risk.dual import DualForm
from robustopt.risk.laws import Law, is_law
from robustopt.solving.expression import risk_expression
from robustopt.solving.small_models import Cuts, SmallModel

#: Levels, ascending, and the weight of Expected Shortfall at each.
Mixture = tuple[FloatArray, FloatArray]


class RiskMeasure(ABC):
    """A law-invariant function of a loss. Measures add, and scale by a non-negative number.

    Call one as ``risk(losses, probabilities=None)``. Losses are positive when bad.

    ==============================  ===============================================
    ``losses``                      Result
    ==============================  ===============================================
    array or Series of shape (n,)   float
    array or DataFrame, (n, d)      array or Series, with the risk of each column
    frozen ``scipy.stats`` law      float, which is infinite if the risk is
    cvxpy expression of shape (n,)  convex expression whose ``.value`` is the risk
    ==============================  ===============================================

    Examples
    --------
    >>> from robustopt.risk import ES, Mean
    >>> (0.5 * Mean() + 0.5 * ES(0.75))([0, 1, 2, 3, 4])
    2.9
    """

    __array_ufunc__ = None  # so that a NumPy number times a measure reaches __rmul__

    def __call__(self, losses: Any, probabilities: Any = None) -> Any:
        if isinstance(losses, cp.Expression):
            return self._of_expression(losses, probabilities)
        if is_law(losses):
            if probabilities is not None:
                raise InputError("A scipy.stats law has its own probabilities: leave them out.")
            return self._of_law(Law(losses))
        table = as_table(losses, "losses")
        checked = as_probabilities(probabilities, len(table.values), table.rows)
        values = [self._value(column, checked) for column in table.values.T]
        if isinstance(losses, pd.DataFrame):
            return pd.Series(values, index=losses.columns)
        return values[0] if np.ndim(losses) == 1 else np.array(values)

    def __add__(self, other: "RiskMeasure") -> "RiskMeasure":
        if not isinstance(other, RiskMeasure):
            return NotImplemented
        return Combination((*self._terms(), *other._terms()))

    def __radd__(self, other: Any) -> "RiskMeasure":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __mul__(self, factor: float) -> "RiskMeasure":
        if not isinstance(factor, Real):
            return NotImplemented
        factor = as_number(factor, "The multiple of a risk measure", at_least=0)
        return Combination(tuple((factor * w, part) for w, part in self._terms() if factor > 0))

    __rmul__ = __mul__

    @property
    def is_convex(self) -> bool:
        """Whether the measure is a convex function of the loss, and so takes cvxpy input."""
        return True

    @property
    def is_monotone(self) -> bool:
        """Whether a larger loss never has a smaller risk."""
        return self._least_density >= -1e-9

    @property
    def is_star_shaped(self) -> bool:
        """Whether ``risk(s * L) <= s * risk(L)`` for s in [0, 1]."""
        return self.is_convex or self._is_homogeneous

    @property
    def is_coherent(self) -> bool:
        """Whether it is convex, monotone and homogeneous, and ``risk(L + c) = risk(L) + c``."""
        is_cash_additive = abs(self._cash - 1) <= 1e-9
        return self.is_convex and self.is_monotone and self._is_homogeneous and is_cash_additive

    def dual(self, losses: Any, probabilities: Any = None) -> DualForm:
        """The density Z and the penalty with ``risk(L) = E[Z L] - penalty``, for a convex measure.

        For every other loss X on the same scenarios, ``risk(X) >= E[Z X] - penalty``.

        Examples
        --------
        >>> from robustopt.risk import ES
        >>> ES(0.5).dual([3, 0, 1, 2]).density
        array([2., 0., 0., 2.])
        """
        self._require_convex("dual form")
        values = as_vector(losses, "losses")
        rows = losses.index if isinstance(losses, pd.Series | pd.DataFrame) else None
        checked = as_probabilities(probabilities, len(values), rows)
        weights, penalty = self._tangent(values, checked)
        density = np.divide(weights, checked, out=np.zeros(len(values)), where=checked > 0)
        labelled = density if rows is None else pd.Series(density, index=rows, name="density")
        return DualForm(self._value(values, checked), labelled, penalty)

    def contributions(self, weights: Any, returns: Any, *, probabilities: Any = None) -> Any:
        """Each asset's share ``w_j E[-Z r_j]`` of the risk of the loss ``-returns @ weights``.

        Z is the density of `dual`. The shares sum to the risk (Euler's rule), which needs a
        convex and positively homogeneous measure.

        Examples
        --------
        >>> from robustopt.risk import ES
        >>> ES(0.5).contributions([0.5, 0.5], [[-0.04, -0.02], [0.03, 0.01]])
        array([0.02, 0.01])
        """
        self._require_convex("risk contributions")
        if not self._is_homogeneous:
            raise UnsupportedError(
                f"{self!r} is not positively homogeneous, so contributions do not sum to it. "
                "Use a coherent measure, or dual() for its density and penalty."
            )
        table = as_table(returns, "returns")
        held = per_asset(weights, "weights", table.values.shape[1], table.columns)
        checked = as_probabilities(probabilities, len(table.values), table.rows)
        shares = -held * (self._tangent(-(table.values @ held), checked)[0] @ table.values)
        return shares if table.columns is None else pd.Series(shares, index=list(table.columns))

    # What a measure defines. Arrays are flat and checked, and probabilities may be zero.

    @abstractmethod
    def _value(self, losses: FloatArray, probabilities: FloatArray) -> float:
        """The risk of a discrete loss."""

    @abstractmethod
    def _model(self, losses: cp.Expression, probabilities: FloatArray) -> cp.Expression:
        """The conic form of a convex measure: its minimum over its own variables is the risk."""

    @abstractmethod
    def _tangent(self, losses: FloatArray, probabilities: FloatArray) -> tuple[FloatArray, float]:
        """Weights and a penalty with ``risk(X) >= weights @ X - penalty``, equal at ``losses``."""

    @abstractmethod
    def _influence(self, losses: FloatArray, probabilities: FloatArray) -> FloatArray:
        """The influence function at each loss. Its mean is zero."""

    @property
    def _cash(self) -> float:
        """The k in ``risk(L + c) = risk(L) + k c``."""
        return 1.0

    @property
    def _least_density(self) -> float:
        """The least slope of the measure in any one outcome, per unit of probability."""
        return 0.0

    @property
    def _is_homogeneous(self) -> bool:
        return True

    @property
    def _levels(self) -> tuple[float, ...]:
        """The confidence levels at which the weight on quantiles jumps."""
        return ()

    @property
    def _tail_mass(self) -> float:
        """The probability of the thinnest tail that the measure rests on."""
        return 1 - max(self._levels, default=0.0)

    @property
    def _moment_order(self) -> float:
        """The measure is finite on losses with more moments than this, and not on all others."""
        return 1.0

    @property
    def _small_model(self) -> SmallModel | None:
        """What ``solve`` refines. None stands for ``_model``, whose parts refine themselves."""
        return Cuts()

    def _expression(self, losses: cp.Expression, probabilities: FloatArray) -> cp.Expression:
        return risk_expression(
            self,
            losses,
            probabilities,
            small_model=self._small_model,
            increasing=self.is_monotone,
            nonneg=self._cash == 0,
        )

    def _of_law(self, law: Law) -> float:
        return law.evaluate(self._value, self._levels, repr(self))

    def _mixture(self) -> Mixture | None:
        """The measure as a sum of ES, if it is one. The weight of the mean may be negative."""
        return None

    def _terms(self) -> tuple[tuple[float, "RiskMeasure"], ...]:
        """The measure as a weighted sum of measures that are not sums."""
        return ((1.0, self),)

    def _branches(self) -> tuple["RiskMeasure", ...]:
        """The measure as the largest of measures that hold no maximum."""
        return (self,)

    def _es_mixtures(self) -> list[Mixture] | None:
        """The measure as the largest of sums of ES with positive weights, if it is one."""
        mixtures = [branch._mixture() for branch in self._branches()]
        found = [m for m in mixtures if m is not None and (m[1] > 0).all()]
        return found if len(found) == len(mixtures) else None

    def _require_convex(self, what: str) -> None:
        if not self.is_convex:
            raise UnsupportedError(
                f"{self!r} is not convex, so it has no {what}. {self._convex_alternative()}"
            )

    def _convex_alternative(self) -> str:
        """A sentence for a measure that is not convex: why not, and what to use instead."""
        return "Use a convex measure, such as ES."

    def _of_expression(self, losses: cp.Expression, probabilities: Any) -> cp.Expression:
        self._require_convex("cvxpy form")
        if losses.size != max(losses.shape, default=1):
            raise InputError(
                f"losses must be a vector with an entry per scenario, not shape {losses.shape}."
            )
        if not (losses.is_affine() or (losses.is_convex() and self.is_monotone)):
            raise InputError(
                f"losses must be {'convex' if self.is_monotone else 'affine'} in the variables "
                f"for {self!r} of them to be convex, but they are {losses.curvature.lower()}."
            )
        flat = losses if losses.ndim == 1 else cp.vec(losses, order="F")
        return self._expression(flat, as_probabilities(probabilities, losses.size))


def as_measure(value: Any, name: str = "risk") -> RiskMeasure:
    """Return a risk measure, or say how to make one."""
    if not isinstance(value, RiskMeasure):
        raise InputError(f"{name} must be a risk measure, such as ES(0.95), not {value!r:.60}.")
    return value


def merge_levels(levels: FloatArray, weights: FloatArray) -> Mixture:
    """Sort a mixture, add the weights of equal levels, and drop those that cancel."""
    distinct, index = np.unique(levels, return_inverse=True)
    totals = np.bincount(index, weights, len(distinct)).astype(float)
    kept = np.abs(totals) > 1e-14 * np.bincount(index, np.abs(weights), len(distinct))
    return distinct[kept], totals[kept]


class Composite(RiskMeasure):
    """A measure that is an increasing convex function of others."""

    @property
    @abstractmethod
    def _parts(self) -> tuple[RiskMeasure, ...]: ...

    @property
    def is_convex(self) -> bool:
        return all(part.is_convex for part in self._parts)

    @property
    def is_star_shaped(self) -> bool:
        return all(part.is_star_shaped for part in self._parts)

    @property
    def _is_homogeneous(self) -> bool:
        return all(part._is_homogeneous for part in self._parts)

    @property
    def _levels(self) -> tuple[float, ...]:
        return tuple(sorted({level for part in self._parts for level in part._levels}))

    @property
    def _tail_mass(self) -> float:
        return min((part._tail_mass for part in self._parts), default=1.0)

    @property
    def _moment_order(self) -> float:
        return max((part._moment_order for part in self._parts), default=1.0)

    @property
    def _small_model(self) -> None:
        return None

    def _convex_alternative(self) -> str:
        return next(part for part in self._parts if not part.is_convex)._convex_alternative()


@dataclass(frozen=True, repr=False)
class Combination(Composite):
    """A sum of measures with positive weights. ``+`` and ``*`` build it."""

    terms: tuple[tuple[float, RiskMeasure], ...]

    def __repr__(self) -> str:
        names = [repr(part) if w == 1 else f"{w:g} * {part!r}" for w, part in self.terms]
        return " + ".join(names) or "0 * Mean()"

    def _total(self, figure: Callable[[RiskMeasure], Any], zero: Any = 0.0) -> Any:
        return sum((weight * figure(part) for weight, part in self.terms), zero)

    @property
    def _parts(self) -> tuple[RiskMeasure, ...]:
        return tuple(part for _, part in self.terms)

    @property
    def _cash(self) -> float:
        return self._total(lambda part: part._cash)

    @property
    def _least_density(self) -> float:
        return self._total(lambda part: part._least_density)

    def _value(self, losses: FloatArray, probabilities: FloatArray) -> float:
        return self._total(lambda part: part._value(losses, probabilities))

    def _model(self, losses: cp.Expression, probabilities: FloatArray) -> cp.Expression:
        parts = [weight * part._expression(losses, probabilities) for weight, part in self.terms]
        return sum(parts[1:], parts[0]) if parts else 0 * losses[0]

    def _expression(self, losses: cp.Expression, probabilities: FloatArray) -> cp.Expression:
        if losses.is_affine():
            return self._model(losses, probabilities)
        return super()._expression(losses, probabilities)  # monotone, though a part may not be

    def _tangent(self, losses: FloatArray, probabilities: FloatArray) -> tuple[FloatArray, float]:
        total, penalty = np.zeros(len(losses)), 0.0
        for weight, part in self.terms:
            slope, offset = part._tangent(losses, probabilities)
            total += weight * slope
            penalty += weight * offset
        return total, penalty

    def _influence(self, losses: FloatArray, probabilities: FloatArray) -> FloatArray:
        zero = np.zeros(len(losses))
        return self._total(lambda part: part._influence(losses, probabilities), zero)

    def _of_law(self, law: Law) -> float:
        total = self._total(lambda part: part._of_law(law))
        if math.isnan(total):
            raise InputError(f"{self!r} is undefined for this law: it adds inf and -inf.")
        return total

    def _mixture(self) -> Mixture | None:
        levels, weights = [np.empty(0)], [np.empty(0)]
        for weight, part in self.terms:
            if (mixture := part._mixture()) is None:
                return None
            levels.append(mixture[0])
            weights.append(weight * mixture[1])
        return merge_levels(np.concatenate(levels), np.concatenate(weights))

    def _terms(self) -> tuple[tuple[float, RiskMeasure], ...]:
        return self.terms

    def _branches(self) -> tuple[RiskMeasure, ...]:
        choices = product(*([w * branch for branch in part._branches()] for w, part in self.terms))
        return tuple(sum(choice, Combination(())) for choice in choices)


@dataclass(frozen=True, init=False)
class Kusuoka(Composite):
    """The largest of several measures.

    Every law-invariant coherent measure is a supremum of spectral ones (Kusuoka, 2001).

    Parameters
    ----------
    measures : sequence of RiskMeasure
        They must move alike when a constant is added to the loss.

    Examples
    --------
    >>> from robustopt.risk import ES, MaxLoss, Mean
    >>> Kusuoka([ES(0.5), 0.5 * Mean() + 0.5 * MaxLoss()])([0, 0, 0, 8])
    5.0
    """

    measures: tuple[RiskMeasure, ...]

    def __init__(self, measures: Iterable[RiskMeasure]) -> None:
        listed = tuple(measures) if isinstance(measures, Iterable) else ()
        if not listed:
            raise InputError("Kusuoka takes a list of one or more risk measures.")
        cash = [as_measure(measure, "Each of Kusuoka's measures")._cash for measure in listed]
        if max(cash) - min(cash) > 1e-9 * max(cash):
            raise InputError(
                f"The weights of Kusuoka's measures sum to {min(cash):g} in one and {max(cash):g} "
                "in another. Scale them to the same total."
            )
        object.__setattr__(self, "measures", listed)

    def _largest(self, losses: FloatArray, probabilities: FloatArray) -> RiskMeasure:
        return max(self.measures, key=lambda measure: measure._value(losses, probabilities))

    @property
    def _parts(self) -> tuple[RiskMeasure, ...]:
        return self.measures

    @property
    def _cash(self) -> float:
        return self.measures[0]._cash

    @property
    def _least_density(self) -> float:
        return min(measure._least_density for measure in self.measures)

    def _value(self, losses: FloatArray, probabilities: FloatArray) -> float:
        return max(measure._value(losses, probabilities) for measure in self.measures)

    def _model(self, losses: cp.Expression, probabilities: FloatArray) -> cp.Expression:
        return cp.max(cp.hstack([part._expression(losses, probabilities) for part in self._parts]))

    def _tangent(self, losses: FloatArray, probabilities: FloatArray) -> tuple[FloatArray, float]:
        return self._largest(losses, probabilities)._tangent(losses, probabilities)

    def _influence(self, losses: FloatArray, probabilities: FloatArray) -> FloatArray:
        return self._largest(losses, probabilities)._influence(losses, probabilities)

    def _of_law(self, law: Law) -> float:
        return max(measure._of_law(law) for measure in self.measures)

    def _branches(self) -> tuple[RiskMeasure, ...]:
        return tuple(branch for measure in self.measures for branch in measure._branches())
