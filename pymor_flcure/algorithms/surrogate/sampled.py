"""Build a surrogate from direct solves at adaptively chosen frequencies.

Each sample costs a factorisation, but no choice of units or coordinates can spoil it, and a response that is smooth
needs few, however many modes are behind it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_flcure.algorithms.sampling.dense import DenseModel
from pymor_flcure.algorithms.sampling.response import NO_POLES
from pymor_flcure.algorithms.surrogate.basis import split_parts
from pymor_flcure.algorithms.surrogate.builder import Accuracy, Builder, Obstacle
from pymor_flcure.algorithms.surrogate.compression import CommonDenominatorModel
from pymor_flcure.algorithms.surrogate.direct import NOISE_SPREAD, sample_flops, solve_directly
from pymor_flcure.algorithms.surrogate.resonances import find_resonances
from pymor_flcure.algorithms.surrogate.sample_fit import SampleFitting, Verdict
from pymor_flcure.algorithms.surrogate.sample_points import SamplePoints
from pymor_flcure.algorithms.surrogate.verdicts import confirmed_unstable, refuse_poles_on_the_band
from pymor_flcure.band import Band
from pymor_flcure.diagnostics import progress
from pymor_flcure.linalg import TINY, column_norms
from pymor_flcure.settings import basis_limit
from pymor_flcure.solvers.pencil import Pencil

# The states are fitted through their products with so many random vectors.
_SKETCH = 12

# The error has stalled if twice the samples have not brought it down to this share.
_PROGRESS = 0.6

# What stays unresolved is then estimated like the variance of noise, which takes so many samples for a quarter's error.
_ENOUGH_TO_JUDGE = 100

# A stalled fit with a larger relative error has missed more than a ripple, and is of no use.
_RIPPLE = 0.2

# Sharp resonances are looked for at so many samples, spread over those that hold this share of the squared error.
_FIRST_PROBES = 24
_MOST_OF_THE_ERROR = 0.999

# A resonant response shows no progress until nearly all its peaks are sampled. So the number of samples is limited
# too, to this share of the limit on basis vectors. Beyond it, the fits would cost more than a Krylov basis that large.
_SAMPLES_A_VECTOR = 0.6

# The share of the error that the compression of the fit may add.
_COMPRESSION = 0.3

# In the map to the full states, combinations of the small states below this share are rounding noise.
_DEPENDENT_STATES = 1e-12


@dataclass(frozen=True)
class _Sample:
    """What is kept of a direct solve. The states themselves are too large, and are solved for again if needed."""

    omega: float
    H: np.ndarray
    noise: float
    sketches: tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class _Round:
    """A fit to the samples so far, its errors relative to the norms, and its error over the goal."""

    points: SamplePoints
    verdict: Verdict
    norm: float
    rtol: float
    state_rtol: float
    excess: float


class SamplingBuilder(Builder):
    """Fits a rational function to direct solves, and adds solves where the fit is worst.

    `suspects` are poles that may be unstable, beside those that the fit finds.
    """

    def __init__(self, pencil: Pencil, band: Band, scale: float, suspects: np.ndarray = NO_POLES) -> None:
        self.pencil, self.band, self._scale, self._suspects = pencil, band, scale, suspects
        self._samples: tuple[_Sample, ...] = ()
        self._poles = NO_POLES
        self._best: _Round | None = None
        self._request = Accuracy(math.inf, math.inf)
        self._model: DenseModel | None = None
        self._bases: dict[bool, VectorArray] = {}
        self._resonances = DenseModel.empty(pencil.D.shape, scale)  # which the fit leaves out, and the model has
        self._neglected = 0.  # the norm of the sharp resonances that neither has
        self.has_stalled = False

    @property
    def model(self) -> DenseModel:
        """A realisation of the best fit."""
        if self._model is None:
            self._model, self._bases = self._realize() + self._resonances, {}
        return self._model

    def refine(self, accuracy: Accuracy) -> None:
        """Sample until the request is met, or until the error has stalled where that will do."""
        for _ in self.rounds(accuracy):
            if self.has_stalled and self.rtol <= accuracy.enough:
                return

    def meets(self, accuracy: Accuracy) -> bool:
        """Whether the latest model is as accurate as asked. Its states are fitted on one side only."""
        right_side = accuracy.state_rtol == math.inf or accuracy.adjoint == self._request.adjoint
        return right_side and super().meets(accuracy)

    def rounds(self, accuracy: Accuracy) -> Iterator[None]:
        """Refine, and pause after each round that is not the last."""
        self._request, self._best = accuracy, None
        searched = self._resonances.order > 0 or self._neglected > 0
        trend: list[tuple[int, float]] = []
        new = np.zeros(0) if self._samples else SamplePoints.first(self.band, self._scale).omega
        while True:
            self._solve_at(new)
            latest = self._fit()
            # Of two estimates that are about equal, the one from more samples is the better founded.
            if self._best is None or _PROGRESS * latest.excess < self._best.excess:
                self._keep(latest)
            progress.info(f'Surrogate from {len(self._samples)} solves: estimated error {latest.rtol:.1e}')

            assert self._best is not None
            trend.append((len(self._samples), self._best.excess))
            at_half_the_samples = [excess for count, excess in trend if 2 * count <= len(self._samples)]
            self.has_stalled = (len(self._samples) >= _ENOUGH_TO_JUDGE and bool(at_half_the_samples)
                                and self._best.excess > _PROGRESS * at_half_the_samples[-1])
            gained = len(trend) == 1 or trend[-1][1] < _PROGRESS * trend[-2][1]
            is_noise = self.rtol <= NOISE_SPREAD * self._relative_noise(latest.points)
            self.obstacle = None if self.meets(accuracy) else Obstacle.ROUNDING if is_noise else Obstacle.RICHNESS
            only_noise_is_left = is_noise and (self.has_stalled or (not gained and accuracy.state_rtol == math.inf))

            new = latest.points.following(latest.verdict.fit.errors, latest.verdict.poles)
            too_many = len(self._samples) + len(new) > _SAMPLES_A_VECTOR * basis_limit(self.pencil.order)
            is_last = self.obstacle is None or only_noise_is_left or too_many or len(new) == 0
            leaves_a_ripple = self.obstacle is Obstacle.RICHNESS and self.rtol < _RIPPLE
            if leaves_a_ripple and (self.has_stalled or is_last) and not searched:
                self._take_out_resonances(self._best)
                searched = True
            if is_last:
                return
            yield

    def expand(self, coefficients: np.ndarray, adjoint: bool) -> VectorArray:
        """Apply the map that takes the small states closest to the sampled ones."""
        model = self.model
        if adjoint not in self._bases:
            side = (self.pencil.T, model.T) if adjoint else (self.pencil, model)
            self._bases = {**self._bases, adjoint: self._fit_the_states(*side)}
        return self._bases[adjoint].lincomb(coefficients)

    def unstable_poles(self) -> np.ndarray:
        """Return an unstable pole of the fit, or one of the suspects, if direct solves confirm it."""
        poles = self._poles
        return confirmed_unstable(self.pencil, np.append(poles[poles.real > 0], self._suspects))

    def _keep(self, latest: _Round) -> None:
        self._best, self._model = latest, None
        self.rtol, self.state_rtol = latest.rtol, latest.state_rtol

    def _take_out_resonances(self, stalled: _Round) -> None:
        """Take the sharp resonances out of the ripple that the fit has left, and fit again."""
        squares = stalled.points.weights(self._poles) * stalled.verdict.fit.errors**2
        worst_first = np.argsort(-squares, kind='stable')
        count = 1 + np.searchsorted(squares[worst_first].cumsum(), _MOST_OF_THE_ERROR * squares.sum())
        rough = np.sort(worst_first[:count])
        probes = stalled.points.omega[rough[::1 + len(rough) // _FIRST_PROBES]]
        found = find_resonances(self.pencil, self.band, probes, stalled.rtol * stalled.norm)
        self._resonances, self._neglected = found.modes.realization(self._scale), found.neglected
        self.resonances = found.modes if self._resonances.order else None
        self._keep(self._fit())

    def _solve_at(self, frequencies: np.ndarray) -> None:
        pencil = self.pencil
        sketch = pencil.generic_vectors(_SKETCH)
        samples = list(self._samples)
        for omega in frequencies:
            solved = solve_directly(pencil, omega)
            samples.append(_Sample(omega, solved.H, solved.noise, (sketch.inner(solved.X), sketch.inner(solved.Y))))
            self.work += sample_flops(pencil)
        self._samples = tuple(sorted(samples, key=lambda sample: sample.omega))

    def _fit(self) -> _Round:
        """Fit the response, and the states if they are asked for, each in units of its own goal."""
        request = self._request
        points = SamplePoints(self.band, self._scale, np.array([sample.omega for sample in self._samples]))
        weights = points.weights(self._poles)
        H = np.array([sample.H.ravel() for sample in self._samples])
        norm = _norm(weights, H)
        H = H - self._resonances.transfer(1j * points.omega).reshape(H.shape)
        channels = [H / (request.rtol * norm)]
        if request.state_rtol < math.inf:
            states = np.array([sample.sketches[request.adjoint].ravel() for sample in self._samples])
            channels.append(states / (request.state_rtol * _norm(weights, states)))

        verdict = SampleFitting(points, np.hstack(channels), weights).best(1 - _COMPRESSION,
                                                                           basis_limit(self.pencil.order))
        self.work += verdict.work
        self._poles = verdict.poles
        refuse_poles_on_the_band(self.pencil, self.band, self._scale, self._poles)
        # The compression and the neglected resonances are unrelated to the fit's error, so the squares add.
        compression, neglected = _COMPRESSION * max(verdict.error, 1), self._neglected / (request.rtol * norm)
        excess = math.hypot(verdict.error, compression, neglected)
        return _Round(points, verdict, norm, excess * request.rtol, excess * request.state_rtol, excess)

    def _relative_noise(self, points: SamplePoints) -> float:
        weights = points.weights(self._poles)
        noise, H = (np.array([getattr(sample, name) for sample in self._samples]) for name in ('noise', 'H'))
        return _norm(weights, noise) / _norm(weights, H)

    def _realize(self) -> DenseModel:
        assert self._best is not None
        best, request, shape = self._best, self._request, self.pencil.D.shape
        unit, fit = request.rtol * best.norm, best.verdict.fit
        coefficients = unit * fit.coefficients[:, :math.prod(shape)].reshape(-1, *shape)
        function = CommonDenominatorModel(fit.denominator, coefficients)
        if request.state_rtol < math.inf:  # the states that the outputs do not see must stay
            return function.T.copy_for_each_input().T if request.adjoint else function.copy_for_each_input()
        return function.compressed(best.points, _COMPRESSION * max(best.verdict.error, 1) * unit)

    def _fit_the_states(self, pencil: Pencil, model: DenseModel) -> VectorArray:
        """Return the real `V` that minimises `|X - V x|` over the samples, by solving at each of them again."""
        assert self._best is not None
        omega = self._best.points.omega
        root = np.sqrt(self._best.points.weights(model.poles))
        x = (root[:, None, None] * model.states(1j * omega)).transpose(0, 2, 1)
        rows = np.concatenate([x.real, x.imag], axis=1).reshape(-1, model.order)
        sizes = column_norms(rows)
        inverse = np.linalg.pinv(rows / sizes, _DEPENDENT_STATES).T / sizes
        V = pencil.B.zeros(model.order)
        for frequency, weight, block in zip(omega, root, np.split(inverse, len(omega)), strict=True):
            V += split_parts(pencil.solve(1j * frequency, pencil.B)).lincomb(weight * block)
        return V


def _norm(weights: np.ndarray, values: np.ndarray) -> float:
    """Return the band norm of samples, safe to divide by."""
    return max(float(np.linalg.norm(np.sqrt(weights)[:, None] * values.reshape(len(weights), -1))), TINY**0.5)
