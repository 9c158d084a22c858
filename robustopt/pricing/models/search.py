"""The hedge of one freely traded asset, by intersecting tangents.

This is the small model of ``master`` with two rows, whose optimum has a closed form. Rolling
studies and backward induction solve thousands of such problems.
"""

from typing import NamedTuple

import numpy as np

from robustopt.core.types import FloatArray
from robustopt.pricing.models.program import Hedged, Program
from robustopt.pricing.models.reweighting import Tangent, on_sample


class _Line(NamedTuple):
    """The risk of the position z is at least ``value - drift * z``, and equal at ``position``."""

    position: float
    risk: float
    value: float
    drift: float
    weights: FloatArray
    penalty: float


def search_hedge(program: Program, tangent: Tangent, tol: float) -> Hedged | None:
    """Minimise the risk over one position, or return ``None`` if no minimum is bracketed."""
    values, gains = program.values, program.gains[:, 0]

    def line_at(position: float) -> _Line:
        weights, penalty = tangent(values - position * gains)
        value, drift = float(weights @ values) - penalty, float(weights @ gains)
        return _Line(position, value - drift * position, value, drift, weights, penalty)

    centred = gains - gains.sum() / len(gains)
    near = far = line_at(float(values @ centred / (centred @ centred + 1e-12)))
    step = 0.25 if near.drift > 0 else -0.25
    while far.drift * near.drift > 0:
        if abs(step) > program.cap:
            return None
        near, far, step = far, line_at(far.position + step), 3 * step
    best = min(near, far, key=lambda line: line.risk)
    share = 1.0
    for _ in range(200):
        if near.drift == far.drift:
            break
        share = far.drift / (far.drift - near.drift)
        if best.risk - (share * near.value + (1 - share) * far.value) <= tol / 1000:
            break
        line = line_at((far.value - near.value) / (far.drift - near.drift))
        best = line if line.risk < best.risk else best
        near, far = (line, far) if line.drift * near.drift > 0 else (near, line)
    else:
        return None
    weights = share * near.weights + (1 - share) * far.weights
    witness = on_sample(program, weights, share * near.penalty + (1 - share) * far.penalty)
    return program.certified(np.array([best.position]), best.risk, witness, "line search")
