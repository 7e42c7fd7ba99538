"""Choose poles and directions: the fewest that meet a tolerance, or the best of a given order.

The search first finds a baseline that meets the tolerance: the fit on FLBT's mirrored poles. From there it walks
down in order, for as long as the refinement finds a smaller model that does too.
"""

from __future__ import annotations

from pymor_flcure.algorithms.poles.budget import Budget
from pymor_flcure.algorithms.poles.candidates import Candidate
from pymor_flcure.algorithms.poles.guard import ALLOWANCE, norm_floor
from pymor_flcure.algorithms.poles.refinement import Refinement, output_shifts
from pymor_flcure.algorithms.poles.starts import BalancedStarts
from pymor_flcure.algorithms.sampling.sampled import SampledModel
from pymor_flcure.algorithms.sampling.shifts import Shift
from pymor_flcure.diagnostics import progress

# Baselines to try. With the growing stride, so many cover more than a hundred states.
_MAX_BASELINES = 12

# If no baseline meets the goal, further states are not worth a gain below this factor.
_AS_GOOD = 1.5

# States that the guard may cost. The tolerance is a promise and the guard is not, so beyond that it is given up.
_PRICE_OF_THE_GUARD = 6

# Refinement lowers a baseline's error by about this factor.
_EXPECTED_GAIN = 2

# A relative error that is rounding, and leaves nothing to refine.
_EXACT = 1e-14


class OrderSearch:
    """The search on one model, within a budget.

    Attributes
    ----------
    rank
        The largest order that the search can give. It is 0 if the response vanishes.
    """

    def __init__(self, sampled: SampledModel, budget: Budget) -> None:
        self._response, self._budget = sampled.response, budget
        self._starts = BalancedStarts(sampled)
        self.rank = self._starts.rank
        # With an algebraic part, the full model's H2 norm is infinite, and there is nothing to guard.
        self._max_norm = float('inf') if self._starts.has_algebraic_part else ALLOWANCE * norm_floor(self._response)
        self._refinement = Refinement(self._response, self._starts, self._max_norm, budget)
        self._baselines: dict[int, Candidate] = {}

    def for_error(self, goal: float, max_order: int) -> Candidate:
        """Return the smallest model found that meets the goal, or else the best one."""
        max_order = min(max_order, self.rank)
        self._starts.aim_at(goal / (self._response.norm or 1))
        baseline = self.first_baseline(goal, max_order)
        accepted = baseline if self._accepts(baseline, goal) else self._repaired(baseline, goal, max_order)
        if accepted is not None:
            return self._walk_down(accepted, goal)
        if baseline.error <= goal:
            return baseline
        # The full rank is mostly rounding noise, but a user's limit deserves its try.
        orders = {baseline.order, max_order} if max_order < self.rank else {baseline.order}
        return min(map(self.for_order, sorted(orders)), key=lambda candidate: candidate.error)

    def for_order(self, order: int) -> Candidate:
        """Return the best model found of at most this order. It is never worse than the baseline."""
        order = min(order, self.rank)
        baseline = self._baseline(order)
        if baseline.error <= _EXACT * self._response.norm:
            return baseline
        a_pair_more = self._baseline(min(order + 2, self.rank))
        found = self._refinement.attempt(order, a_pair_more, goal=0., expected_error=baseline.error / _EXPECTED_GAIN)
        return found if found is not None and found.error < baseline.error else baseline

    def first_baseline(self, goal: float, max_order: int) -> Candidate:
        """Return a low-order baseline that meets the goal, or else the best one seen."""
        fails, meets = 0, max_order + 1
        order, error = 0, self._response.norm
        for misses in range(_MAX_BASELINES):
            # Singular values can promise too much. Until some order has met the goal, stride further after each miss.
            stride = misses**2 // 4 if meets > max_order else 0
            guess = self._starts.order_for(goal, order, error)
            order = min(max(guess, fails + 1 + stride), meets - 1)
            error = self._baseline(order).error
            fails, meets = (fails, order) if error <= goal else (order, meets)
            if meets == fails + 1:
                break
        if meets <= max_order:
            return self._baseline(meets)
        least = min(baseline.error for baseline in self._baselines.values())
        return self._baseline(min(order for order, seen in self._baselines.items() if seen.error <= _AS_GOOD * least))

    def verify(self, shifts: list[Shift]) -> Candidate:
        """Measure the exact fit by these shifts."""
        return Candidate.verified(self._response, shifts, self._budget)

    def _baseline(self, order: int) -> Candidate:
        if order not in self._baselines:
            response, modes = self._response, self._starts.modes(order)
            if response.outputs < response.inputs:
                # FLBT's errors are smaller in the few output directions, and a fit on those gives the input directions.
                shifts = output_shifts(response.T, self._starts.stable_shifts(modes.T))
            else:
                shifts = self._starts.stable_shifts(modes)
            self._baselines[order] = self.verify(shifts)
        return self._baselines[order]

    def _accepts(self, candidate: Candidate, goal: float) -> bool:
        return candidate.error <= goal and candidate.norm <= self._max_norm

    def _first_accepted(self, orders: list[int], start: Candidate, goal: float) -> Candidate | None:
        attempts = (self._refinement.attempt(order, start, goal) for order in orders)
        return next((found for found in attempts if found is not None and self._accepts(found, goal)), None)

    def _repaired(self, baseline: Candidate, goal: float, max_order: int) -> Candidate | None:
        """Meet the goal and the guard: at the baseline's order if possible, or else with a few more states."""
        last = min(max_order, baseline.order + _PRICE_OF_THE_GUARD)
        return self._first_accepted(list(range(baseline.order, last + 1)), baseline, goal)

    def _walk_down(self, best: Candidate, goal: float) -> Candidate:
        while True:
            progress.info(f'Order {best.order} meets the tolerance')
            smaller = self._first_accepted(self._lower_orders(best, goal), best, goal)
            if smaller is None:
                return best
            best = smaller

    def _lower_orders(self, best: Candidate, goal: float) -> list[int]:
        """Return the orders to try next: a leap if the error leaves room for one, then a pair less, then one state."""
        leap = self._starts.order_for(_EXPECTED_GAIN * goal, best.order, best.error)
        orders = {min(leap, best.order - 2), best.order - 2, best.order - 1}
        return sorted(order for order in orders if order >= 1)
