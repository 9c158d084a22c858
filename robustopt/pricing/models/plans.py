"""The adversary of one asset in a Wasserstein ball.

Neighbouring scenarios are grouped, and a column is a whole plan for one group. The small model
thus has a row per group, however many scenarios there are and whatever the order p.
"""

from functools import partial
from typing import Any

import numpy as np

from robustopt.core.types import FloatArray, IntArray
from robustopt.pricing.models.ball import Ball, Plan
from robustopt.pricing.models.line import Line, best_destinations
from robustopt.pricing.models.master import Columns, Response
from robustopt.pricing.models.program import Program, Witness
from robustopt.pricing.models.reweighting import rounded_up, send_far

_GROUPS = 24
_EVERYONE = slice(None)


class Plans:
    """Every plan that a ball allows.

    Rows, after those of the instruments: the mass and the first moment of each stretch between
    quoted strikes; for each mixture its groups, its tiers and its budget; and the sum of the
    mixtures' shares. Passing through the stretches keeps columns sparse with hundreds of quotes.
    """

    smoothing = 0.5

    def __init__(self, program: Program, ball: Ball) -> None:
        self.program, self.ball = program, ball
        self.cells = cells = program.cells.within(ball.lower, ball.upper)
        self.order = np.argsort(program.prices[:, 0])
        self.starts = program.prices[self.order, 0]
        self.probabilities = program.probabilities[self.order]
        self.radius = ball.radius * program.market.spot[0]
        self.home = cells.holding(self.starts)
        self.ray = ball.p == 1 and ball.radius > 0 and cells.upper[-1, 0] == np.inf

        pieces = np.hstack([cells.slopes[:, 1:, 0], cells.intercepts[:, 1:]])
        self.stretch = np.append(0, np.cumsum(np.diff(pieces, axis=0).any(axis=1)))
        self.stretches = int(self.stretch[-1]) + 1
        label = np.arange(len(self.starts)) * _GROUPS // len(self.starts) + self.stretch[self.home]
        self.group = np.unique(label, return_inverse=True)[1]
        self.weight = np.bincount(self.group, self.probabilities)
        self.within = self.probabilities / self.weight[self.group]

        sizes = [len(self.weight) + len(tiers.masses) + 1 for tiers in ball.blocks]
        self.first_row = 2 * self.stretches + np.cumsum([0, *sizes])
        self.budget_rows = self.first_row[1:] - 1
        self.lower = np.zeros(self.first_row[-1] + 1)
        self.lower[-1] = 1
        self.upper = self.lower.copy()
        self.lower[self.budget_rows] = -np.inf
        if not ball.budgeted:
            self.upper[self.budget_rows] = np.inf
        implied = self.first_row[:-1] + len(self.weight)  # the lowest tier takes what is left
        self.lower[implied], self.upper[implied] = -np.inf, np.inf
        self.start = np.zeros(len(self.lower))
        self.start[self.budget_rows] = ball.budgeted * min(ball.radius / program.move, 1)

    def opening(self) -> list[Columns]:
        columns = [self._tail_sums(), self._shares()]
        for block, tiers in enumerate(self.ball.blocks):
            for tier in range(len(tiers.masses)):
                staying = np.full(len(self.starts), tier)
                columns.append(self._columns(block, _EVERYONE, self.group, staying, self.starts))
            if self.ball.p < np.inf and self.ball.radius > 0 and self.stretches > 1:
                columns.append(self._to_strikes(block))
            if self.ray:
                columns.append(self._ray(block))
        return columns

    def respond(self, position: FloatArray, duals: FloatArray) -> Response:
        cells = self.cells
        endless = False
        if self.ray and self.ball.toll is not None:
            top = self.ball.blocks[0].densities[-1]
            position, endless = rounded_up(
                self.program, position, self.ball.toll / top / self.radius
            )
        elif cells.upper[-1, 0] == np.inf and self.ball.budgeted:
            position, _ = rounded_up(self.program, position, 0.0)  # in case the toll is zero
        signed = np.append(1, -position)
        slopes, intercepts = cells.slopes[:, :, 0] @ signed, cells.intercepts @ signed
        staying = slopes[self.home] * self.starts + intercepts[self.home]
        risks, tolls, columns = [], [], []
        for block, tiers in enumerate(self.ball.blocks):
            fees = duals[self.first_row[block] + len(self.weight) : self.budget_rows[block]]
            toll = max(duals[self.budget_rows[block]], 0) if self.ball.budgeted else self.ball.toll
            # Rounding must not let the loss outgrow the cost of transport.
            steepest = abs(tiers.densities[-1] * slopes[-1]) * self.radius * (slopes[-1] > 0)
            toll = max(toll or 0.0, steepest * self.ray)
            best = np.full(len(self.starts), -np.inf)
            chosen, ends = np.zeros(len(self.starts), np.int16), self.starts.copy()
            for tier, density in enumerate(tiers.densities):
                scores, prices = density * staying, self.starts
                if density > 0 and self.radius > 0:
                    line = Line(
                        cells.lower[:, 0], cells.upper[:, 0], density * slopes, density * intercepts
                    )
                    scores, prices = best_destinations(
                        self.starts, line, self.radius, self.ball.p, toll
                    )
                scores -= fees[tier]
                better = scores > best
                for kept, new in ((best, scores), (chosen, tier), (ends, prices)):
                    np.copyto(kept, new, where=better)
            risk = self.probabilities @ best + fees @ tiers.masses
            tolls.append(toll)
            risks.append(risk + toll * self.ball.budgeted)
            columns.append(self._columns(block, _EVERYONE, self.group, chosen, ends))
        rates = np.array(tolls) * self.ball.p / self.ball.radius if self.ball.budgeted else None
        return Response(position, np.inf if endless else max(risks), columns, rates)

    def witness(self, parts: list[Any]) -> Witness:
        plan = Plan.joined([part for part in parts if isinstance(part, Plan)])
        for block, moment in (part for part in parts if not isinstance(part, Plan)):
            top = (plan.block == block) & (plan.tier == len(self.ball.blocks[block].masses) - 1)
            atom = int(np.where(top, plan.points[:, 0], -1).argmax())
            points, mass, atom = send_far(self.program, plan.points, plan.mass, moment, atom)
            plan = plan.at(np.append(np.arange(len(plan.mass)), atom))
            plan = plan._replace(mass=mass, points=points)
        return self.ball.witness(self.program, plan)

    def _blank(self, count: int) -> tuple[FloatArray, FloatArray]:
        """Zero columns, and a view of their entries in the own rows."""
        matrix = np.zeros((count, len(self.program.mid) + len(self.lower)))
        return matrix, matrix[:, len(self.program.mid) :]

    def _tail_sums(self) -> Columns:
        """The mass and the moment from each stretch upwards, on which few gains depend."""
        count, program = self.stretches, self.program
        leaders = np.searchsorted(self.stretch, np.arange(count))
        slopes = self.cells.slopes[leaders, 1:, 0]
        levels = self.cells.intercepts[leaders, 1:] + slopes * program.mid[0]
        matrix, own = self._blank(2 * count)
        for half, pieces in enumerate((levels, slopes * program.unit[0])):
            at = slice(half * count, (half + 1) * count)
            matrix[at, : len(program.mid)] = np.diff(pieces, axis=0, prepend=0)
            own[at, at] = np.eye(count, k=-1) - np.eye(count)
        return Columns(np.zeros(2 * count), matrix, lower=-np.inf)

    def _shares(self) -> Columns:
        """How much of the measure each mixture supplies."""
        matrix, own = self._blank(len(self.ball.blocks))
        for block, tiers in enumerate(self.ball.blocks):
            rows = slice(self.first_row[block], self.first_row[block + 1])
            own[block, rows] = -np.concatenate([self.weight, tiers.masses, [1]])
        own[:, -1] = 1
        return Columns(np.zeros(len(matrix)), matrix)

    def _to_strikes(self, block: int) -> Columns:
        """Move the nearest group to each strike, so that the first hedges are already sane."""
        strikes = self.cells.lower[np.searchsorted(self.stretch, np.arange(self.stretches)), 0]
        nearest = np.minimum(np.searchsorted(self.starts, strikes), len(self.starts) - 1)
        owner, members = np.nonzero(self.group[nearest, None] == self.group)
        top = np.full(len(members), len(self.ball.blocks[block].masses) - 1)
        return self._columns(block, members, owner, top, strikes[owner])

    def _ray(self, block: int) -> Columns:
        """Spend the whole budget on sending a vanishing mass of the top tier to infinity."""
        moment = self.ball.blocks[block].densities[-1] * self.radius
        matrix, own = self._blank(1)
        own[0, 2 * self.stretches - 1] = moment / self.program.unit[0]
        own[0, self.budget_rows[block]] = 1
        value = self.cells.slopes[-1:, 0, 0] * moment - (self.ball.toll or 0.0)
        return Columns(value, matrix, lambda weights: (block, weights[0] * self.radius))

    def _columns(
        self,
        block: int,
        members: IntArray | slice,
        owner: IntArray,
        tier: np.ndarray,
        ends: FloatArray,
    ) -> Columns:
        """Column ``owner[i]`` puts sorted scenario ``members[i]`` in a tier and moves it."""
        program, cells, tiers = self.program, self.cells, self.ball.blocks[block]
        count, groups = int(owner[-1]) + 1, len(self.weight)
        cell = cells.holding(ends)
        within = self.within[members]
        mass = within * tiers.densities[tier]

        def totals(kind: np.ndarray, kinds: int, amounts: FloatArray) -> np.ndarray:
            labels = owner if kinds == 1 else owner * kinds + kind
            return np.bincount(labels, amounts, count * kinds).reshape(count, kinds)

        matrix, own = self._blank(count)
        stretch = self.stretch[cell]
        moment = mass * (ends - program.mid[0]) / program.unit[0]
        own[:, : self.stretches] = totals(stretch, self.stretches, mass)
        own[:, self.stretches : 2 * self.stretches] = totals(stretch, self.stretches, moment)
        first, budget = self.first_row[block], self.budget_rows[block]
        own[
            np.arange(count), first + self.group[members][np.searchsorted(owner, np.arange(count))]
        ] = 1
        own[:, first + groups : budget] = totals(tier, len(tiers.masses), within)
        values: np.ndarray = np.bincount(
            owner, mass * (cells.slopes[cell, 0, 0] * ends + cells.intercepts[cell, 0])
        )
        if self.radius > 0 and self.ball.p < np.inf:
            distances = np.abs(ends - self.starts[members]) / self.radius
            costs = np.minimum(distances, 1e250 ** (1 / self.ball.p)) ** self.ball.p
            own[:, budget] = np.bincount(owner, within * costs)
            values -= (self.ball.toll or 0.0) * own[:, budget]
        return Columns(values, matrix, partial(self._plan, block, members, owner, tier, ends))

    def _plan(
        self,
        block: int,
        members: IntArray | slice,
        owner: IntArray,
        tier: np.ndarray,
        ends: FloatArray,
        weights: FloatArray,
    ) -> Plan:
        used = np.flatnonzero(weights[owner] > 0)
        mass = weights[owner[used]] * self.within[members][used]
        source = self.order[members][used]
        return Plan(np.full(len(used), block), tier[used], source, mass, ends[used, None])
