"""Build a surrogate by Krylov projection: many moments from each factorisation, until the residuals are small."""

from __future__ import annotations

import math

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_flcure.algorithms.sampling.dense import DenseModel
from pymor_flcure.algorithms.sampling.stability import undamped_frequencies, unstable_poles
from pymor_flcure.algorithms.surrogate.builder import Builder
from pymor_flcure.algorithms.surrogate.estimate import coarse_rule, estimate_error
from pymor_flcure.algorithms.surrogate.krylov_space import KrylovSpace
from pymor_flcure.algorithms.surrogate.schedule import Schedule, first_round
from pymor_flcure.band import Band
from pymor_flcure.diagnostics import progress
from pymor_flcure.linalg import TINY
from pymor_flcure.solvers.pencil import Pencil
from pymor_flcure.solvers.shifted import pole_on_band_error

# The product of two large residuals is small if they merely miss each other, as at the two ends of a long line.
# So the states of one side at least must have this relative error.
_ONE_SIDE_RTOL = 1e-2

# An estimate within this factor of the rounding level, or below this share of the norm, may fall no further.
# The run then ends after so many rounds that fail to halve it.
_NEAR_NOISE = 30
_NEAR_ROUNDING = 1e-10
_STALLED_ROUNDS = 3

# A pole of the projection is one of the full model if the last step moved it by less than this share: of its
# frequency for one on the band, and of its real part for an unstable one.
_FIXED_ON_THE_BAND = 1e-8
_FIXED_UNSTABLE = 1e-5

# Flops, roughly: of a Schur form with its samples over order³, of orthogonalising over length and order,
# and of a sparse solve over length and the solver's cost.
_SCHUR_FLOPS = 100.
_BASIS_FLOPS = 40.
_SOLVE_FLOPS = 600.


class KrylovBuilder(Builder):
    """Grows a :class:`KrylovSpace` on a band, starting at the frequency `omega`."""

    def __init__(self, pencil: Pencil, band: Band, omega: float) -> None:
        self.pencil, self.band = pencil, band
        self._omega = omega
        self._space = KrylovSpace.empty(pencil, omega)
        self._started: tuple[float, tuple[int, int]] | None = None  # the shift and widths of the latest moments
        self._earlier_poles = np.zeros(0, dtype=complex)
        self.error = math.inf
        self._rtol = self._state_rtol = math.inf  # the tightest requests that need no further work

    @property
    def model(self) -> DenseModel:
        """The projection on the latest space."""
        return self._space.model

    def refine(self, rtol: float, state_rtol: float) -> None:
        """Grow the space until the estimates meet both tolerances, or rounding stops their progress."""
        if rtol >= self._rtol and state_rtol >= self._state_rtol:
            return
        inputs, outputs = len(self.pencil.B), len(self.pencil.C)
        # For the response alone, it is enough that the side with fewer ports converges.
        widths = (inputs, outputs) if state_rtol < 1 else (min(inputs, 2 * outputs), min(outputs, 2 * inputs))
        if self.model.order == 0:
            self._add_moments(first_round(sum(widths)), widths)
        if self.model.order == 0:  # B and C are both zero
            self.error = self._rtol = self._state_rtol = 0.
        else:
            self._iterate(rtol, state_rtol, widths)
        # What rounding has put out of reach is not tried again.
        self._rtol, self._state_rtol = min(rtol, self._rtol), min(state_rtol, self._state_rtol)

    def expand(self, coefficients: np.ndarray) -> VectorArray:
        """Combine the leading basis vectors."""
        return self._space.basis.lincomb(coefficients)

    def unstable_poles(self) -> np.ndarray:
        """Return the unstable poles that the last step left in place. The others are spurious."""
        poles = unstable_poles(self.model)
        moved = np.abs(poles[:, None] - self._earlier_poles).min(axis=1, initial=np.inf)
        return poles[moved < _FIXED_UNSTABLE * poles.real]

    def _iterate(self, rtol: float, state_rtol: float, widths: tuple[int, int]) -> None:
        schedule = Schedule(sum(widths))
        best, stalled_rounds, near_rounding, undamped = math.inf, 0, False, np.zeros(0)
        while True:
            before = self.model
            undamped = self._refuse_lasting_poles_on_the_band(undamped)
            estimate = estimate_error(self._space, self.band, self._omega)
            progress.info(f'Surrogate of order {before.order}: '
                          f'estimated error {estimate.error / (estimate.norm or 1):.1e}')
            error, goal = estimate.error, max(rtol * estimate.norm, estimate.noise, TINY)
            state_excess = max(max(estimate.state_errors) / state_rtol, min(estimate.state_errors) / _ONE_SIDE_RTOL)
            excess = max(error / goal, state_excess)
            near_rounding |= error <= max(_NEAR_ROUNDING * estimate.norm, _NEAR_NOISE * estimate.noise)

            if excess <= 1 or (near_rounding and excess > best / 2) or self._space.is_invariant:
                # A second opinion: add the corrections, and see how far the response moves.
                self._advance(self._space.with_vectors(*estimate.corrections))
                error = max(error, _distance(before, self.model, self.band, goal))
                excess = max(error / goal, state_excess)
                stalled_rounds += near_rounding and excess > best / 2
                if excess <= 1 or stalled_rounds >= _STALLED_ROUNDS or self.model is before:
                    for omega in self._undamped_frequencies():
                        raise pole_on_band_error(omega)
                    self.error, self._earlier_poles = max(error, estimate.noise), before.poles
                    self._rtol, self._state_rtol = self.error / (estimate.norm or 1), max(estimate.state_errors)
                    return

            best, worst_frequency = min(best, excess), estimate.worst_frequency
            del estimate  # frees its long vectors before the next factorisation
            schedule.record(excess)
            if schedule.should_move(self.pencil.solver.cost):
                self._omega, schedule = worst_frequency, Schedule(sum(widths))
            self._add_moments(schedule.next_round(self.model.order), widths)

    def _add_moments(self, count: int, widths: tuple[int, int]) -> None:
        start = None
        if self._started != (self._omega, widths):
            rng = np.random.default_rng(0)
            B, C = (ports if width == len(ports) else ports.lincomb(rng.normal(size=(len(ports), width)))
                    for ports, width in zip((self.pencil.B, self.pencil.C), widths, strict=True))
            start = B, C
        self._advance(self._space.with_moments(self._omega, count, start))
        self._started = self._omega, widths

    def _advance(self, space: KrylovSpace) -> None:
        order, added = space.model.order, space.model.order - self.model.order
        flops_an_entry = _BASIS_FLOPS * order + _SOLVE_FLOPS * self.pencil.solver.cost
        self.work += _SCHUR_FLOPS * order**3 + self.pencil.order * added * flops_an_entry
        self.error = self._rtol = self._state_rtol = math.inf
        self._space = space

    def _refuse_lasting_poles_on_the_band(self, earlier: np.ndarray) -> np.ndarray:
        """Return the frequencies of the poles on the band. One that was there a round earlier too is not spurious."""
        found = self._undamped_frequencies()
        for omega in found:
            if np.any(np.abs(earlier - omega) <= _FIXED_ON_THE_BAND * omega):
                raise pole_on_band_error(omega)
        return found

    def _undamped_frequencies(self) -> np.ndarray:
        def magnitude(pole: complex, x: np.ndarray, y: np.ndarray) -> float:
            size = self.pencil.magnitude(pole, self.expand(x[:, None]), self.expand(y[:, None]))
            if size is None:  # the entries are hidden, so the projected ones stand in
                return float(np.abs(self.model.A).max() * np.linalg.norm(x) * np.linalg.norm(y))
            return float(size[0])

        return undamped_frequencies(self.model, self.band, magnitude)


def _distance(old: DenseModel, new: DenseModel, band: Band, enough: float) -> float:
    """Return the band distance of two models. Refined solves are spent only if it seems above `enough`."""
    rule = coarse_rule(new, band)
    distance = rule.norm(new.transfer(rule.s, refine=False) - old.transfer(rule.s, refine=False))
    return distance if distance <= enough else rule.norm(new.transfer(rule.s) - old.transfer(rule.s))
