"""A payoff with the prices at which it trades today."""

from dataclasses import dataclass

from robustopt.core.checks import as_number
from robustopt.core.errors import InputError
from robustopt.payoffs.base import Payoff, as_payoff


@dataclass(frozen=True, repr=False)
class Quote:
    """An option that a hedge may buy at ``ask`` and sell at ``bid``, in today's money.

    It expires with the payoff that is being priced.

    Examples
    --------
    >>> from robustopt.payoffs import call
    >>> Quote(call(100), 4.5, 5.0)
    Quote(call(100), bid=4.5, ask=5)
    """

    payoff: Payoff
    bid: float
    ask: float

    def __post_init__(self) -> None:
        as_payoff(self.payoff, "A quote's payoff")
        object.__setattr__(self, "bid", as_number(self.bid, f"The bid of {self.payoff!r}"))
        object.__setattr__(self, "ask", as_number(self.ask, f"The ask of {self.payoff!r}"))
        if self.bid > self.ask:
            raise InputError(f"{self!r} has its bid above its ask: swap them, or leave it out.")

    def __repr__(self) -> str:
        return f"Quote({self.payoff!r}, bid={self.bid:.10g}, ask={self.ask:.10g})"
