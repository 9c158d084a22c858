"""Solve a program without its cap on positions, or raise the reason why it has no price."""

from dataclasses import replace

import numpy as np

from robustopt.core.errors import UnboundedError
from robustopt.pricing.arbitrage import historical_strategy, strategy_against
from robustopt.pricing.diagnosis import arbitrage_error
from robustopt.pricing.estimators import Estimator
from robustopt.pricing.models.program import Hedged, Program
from robustopt.solving.solvers import Settings, uncertified


def hedge(estimator: Estimator, program: Program, settings: Settings) -> Hedged:
    """The certified answer of an estimator, in the program's units."""
    if estimator.needs_history and (strategy := historical_strategy(program)) is not None:
        raise arbitrage_error(estimator, program, strategy, sure=True)
    hedged = _capped(estimator, program, settings)
    if hedged.capped:  # an arbitrage, or a hedge that really is that large
        acceptance = estimator.acceptance()
        if acceptance and (strategy := strategy_against(acceptance, program)) is not None:
            raise arbitrage_error(estimator, program, strategy, sure=False)
        while hedged.capped and hedged.drift > 1e-9 and program.cap < 1e9:
            program = replace(program, cap=program.cap * 100)
            hedged = _capped(estimator, program, settings)
        if acceptance is None and hedged.capped and hedged.drift > 1e-9:
            raise arbitrage_error(estimator, program, hedged.position / program.unit, sure=False)
    if hedged.drift > settings.tol:
        failure = f"{hedged.certificate.solver}: the measure misprices by {hedged.drift:.1e}"
        raise uncertified([failure], settings)
    if hedged.drift > hedged.certificate.infeasibility:
        return hedged._replace(certificate=replace(hedged.certificate, infeasibility=hedged.drift))
    return hedged


def _capped(estimator: Estimator, program: Program, settings: Settings) -> Hedged:
    while True:
        try:
            return estimator.solve(program, settings)
        except UnboundedError:
            # Only a loss that outgrows every allowed hedge can do this.
            if np.isfinite(program.upper[: program.assets]).any():
                raise UnboundedError(
                    "The price is infinite: as prices rise, the loss outgrows every hedge within "
                    "the position limits. Widen them, or bound the support with "
                    "Wasserstein(upper=...)."
                ) from None
            if program.cap >= 1e9:
                raise uncertified([f"{settings.solver or 'solver'}: unbounded"], settings) from None
            program = replace(program, cap=program.cap * 1000)
