"""The refinement loop: solve a small model, evaluate its answer exactly, and grow the model."""

from typing import Protocol

from robustopt.solving.certificate import Certificate
from robustopt.solving.solvers import Settings, shortfall, uncertified

MAX_ROUNDS = 5000


class Refinable(Protocol):
    """A problem with a small model whose optimum bounds the true one."""

    def solve(self) -> Certificate:
        """Solve the small model, and bound the true optimum from both sides."""

    def refine(self) -> bool:
        """Grow the model where its last answer was wrong. False if there is nothing to add."""


def refine_until_certified(model: Refinable, settings: Settings) -> Certificate:
    """Refine ``model`` until its certificate closes, or raise ``SolverError``."""
    for _ in range(MAX_ROUNDS):
        certificate = model.solve()
        if certificate.closes(settings.tol):
            return certificate
        if not model.refine():
            break
    raise uncertified([f"{certificate.solver}: {shortfall(certificate)}"], settings)
