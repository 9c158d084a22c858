"""The dual form of a convex measure at one loss."""

from dataclasses import dataclass
from typing import Any

from robustopt.core.display import Summarised


@dataclass(frozen=True, eq=False, repr=False)
class DualForm(Summarised):
    """A convex risk as a penalised expectation: ``value = E[density * L] - penalty``.

    Attributes
    ----------
    value : float
    density : array or Series of shape (n,)
        The worst-case density with respect to the scenario probabilities. It is zero on
        scenarios of probability zero, and has mean zero for a deviation.
    penalty : float
        Zero for a coherent measure.
    """

    value: float
    density: Any
    penalty: float

    def _summary(self) -> tuple[str, dict[str, Any]]:
        return "Dual form", {"value": self.value, "density": self.density, "penalty": self.penalty}
