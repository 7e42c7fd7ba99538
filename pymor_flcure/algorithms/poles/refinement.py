"""Find good shifts of one given order: try a few starts, and improve each by vector fitting and variable projection."""

from functools import partial

import numpy as np

from pymor_flcure.algorithms.poles.budget import Budget
from pymor_flcure.algorithms.poles.candidates import Candidate
from pymor_flcure.algorithms.poles.descent import descend
from pymor_flcure.algorithms.poles.guard import least_decay, penalized
from pymor_flcure.algorithms.poles.starts import BalancedStarts, pruned
from pymor_flcure.algorithms.poles.variable_projection import ModalFit, Samples
from pymor_flcure.algorithms.poles.vector_fitting import vector_fit
from pymor_flcure.algorithms.sampling.modes import Modes
from pymor_flcure.algorithms.sampling.response import BandResponse
from pymor_flcure.algorithms.sampling.shifts import Shift, total_order

# The least decay of a pole outside the band, over its distance from it. While the ROM towers there, the next is tried.
_DECAY_SHARES = (0.01, 0.03, 0.09, 0.27)

# At first, a model at the limit of the H2 norm pays this share of the aimed-at error. Each retry doubles that.
_PENALTY = 0.3

# A pole towers if its term alone has this share of the allowed H2 norm.
_TOWERING = 1 / 3

# The descent rarely gains more than this factor on vector fitting, so a start that far from the goal is not worth it.
_OUT_OF_REACH = 30

# More damping only adds to the error, so a fit that misses the goal by this factor is given up.
_HOPELESS = 3


class Refinement:
    """The optimiser for one response, with `max_norm` as the limit on the H2 norm of its models."""

    def __init__(self, response: BandResponse, starts: BalancedStarts, max_norm: float, budget: Budget) -> None:
        self._response, self._starts, self._max_norm, self._budget = response, starts, max_norm, budget
        # An optimum serves both sides, so work on the one with fewer directions to choose.
        self._transposed = response.outputs < response.inputs
        self._side = response.T if self._transposed else response

    def attempt(self, order: int, larger: Candidate, goal: float, expected_error: float = 0.) -> Candidate | None:
        """Return the first guarded model of this order that meets the goal, or else the best guarded one, if any.

        Without a goal, `expected_error` says how much error the guard may add.
        """
        if self._budget.is_spent:
            return None
        on_band = Samples.of(self._side, self._side.rule(order=order))
        penalty = _PENALTY * (goal or expected_error) / (self._max_norm or 1)
        samples = penalized(on_band, self._side.band, penalty)
        starts = [self._starts.stable_shifts(self._on_side(self._starts.modes(order)))]
        if larger.order > order:
            shifts = output_shifts(self._response, larger.shifts) if self._transposed else larger.shifts
            starts.append(pruned(samples, shifts, order, self._budget))
        fits = [vector_fit(ModalFit.of(samples, shifts), self._side.scale, goal, self._budget) for shifts in starts]

        best = None
        for fit in sorted(fits, key=lambda fit: fit.error):
            if goal and fit.error > _OUT_OF_REACH * goal:
                break
            found = self._guarded_descent(fit, on_band, penalty, goal)
            if found is not None and (best is None or found.error < best.error):
                best = found
            if (best is not None and best.error <= goal) or self._budget.is_spent:
                break
        return best

    def _guarded_descent(self, fit: ModalFit, on_band: Samples, penalty: float, goal: float) -> Candidate | None:
        """Descend, and while the result towers outside the band, again with more damping and a higher penalty."""
        for share in _DECAY_SHARES:
            floor = partial(least_decay, self._side.band, share=share)
            fit = descend(fit, floor, goal, self._budget)
            if goal and fit.error > _HOPELESS * goal:
                break
            shifts = self._starts.stable_shifts(self._on_side(fit.modes))
            found = Candidate.verified(self._response, shifts, self._budget)
            if found.norm <= self._max_norm:
                return found
            if self._budget.is_spent:
                break
            sigma = fit.modes.sigma
            towers = np.linalg.norm(fit.modes.c, axis=1) / np.sqrt(4 * sigma.real) > _TOWERING * self._max_norm
            damped = np.maximum(sigma.real, towers * floor(sigma)) + 1j * sigma.imag
            penalty *= 2
            fit = ModalFit(penalized(on_band, self._side.band, penalty), damped, fit.modes.b)
        return None

    def _on_side(self, modes: Modes) -> Modes:
        """Carry modes from the response to the side that is worked on, or back."""
        return modes.T if self._transposed else modes


def output_shifts(response: BandResponse, shifts: list[Shift]) -> list[Shift]:
    """Return the same shifts with the output directions of their fit, with which the transposed fit is no worse."""
    sigma = np.array([shift.sigma for shift in shifts])
    modes = ModalFit.of(Samples.of(response, response.rule(sigma, order=total_order(shifts))), shifts).modes
    return Modes(sigma, np.nan_to_num(modes.c), modes.b).shifts()
