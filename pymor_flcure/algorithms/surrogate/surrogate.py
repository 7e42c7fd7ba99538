"""The surrogate as the later stages see it: a small model that is refined until it resolves their errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Protocol, TypeVar

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_flcure.algorithms.sampling.sampled import SampledModel
from pymor_flcure.algorithms.surrogate.builder import Builder
from pymor_flcure.algorithms.surrogate.choice import choose_builder, is_own_surrogate
from pymor_flcure.band import Band
from pymor_flcure.linalg import SAMPLE_ROUNDING
from pymor_flcure.solvers.pencil import Pencil
from pymor_flcure.threads import serial_blas

# How far the surrogate's error stays below any error that is measured on it. Being an estimate, it needs room.
MARGIN = 100

# The share of a tolerance that a ROM may use. The rest covers the error of the quadrature that measures it.
QUADRATURE_SAFETY = 0.999

# Relative errors where no tolerance says what is needed: a first guess that resolves most ROMs, one that resolves
# singular values down to rounding in a Gramian, and that of the states in a Gramian factor.
FIRST_RTOL = 1e-8
FINE_RTOL = 1e-10
STATE_RTOL = 1e-9

# The range of relative errors that a builder is asked for. Above it, the estimate can be wrong by more than MARGIN.
_COARSEST = 1e-6
_FINEST = 1e-14

# A ROM that is closer to the surrogate than this many times the surrogate's error would begin to fit that error.
_DISTINCT = 10


class _Measured(Protocol):
    @property
    def error(self) -> float: ...


Result = TypeVar('Result', bound=_Measured)


class _Shared:
    """What a surrogate shares with its transpose: the builder, once it is needed, and its latest model."""

    def __init__(self, pencil: Pencil, band: Band) -> None:
        self.pencil, self.band = pencil, band
        self.builder: Builder | None = None
        self.sampled: SampledModel | None = None

    def refine(self, rtol: float, state_rtol: float) -> SampledModel:
        # SuperLU gains nothing from OpenBLAS threads, and their idle spinning takes the core of the adjoint solves.
        with serial_blas() if self.pencil.solver.is_sparse else nullcontext():
            builder = self.builder = self.builder or choose_builder(self.pencil, self.band)
            builder.refine(float(np.clip(rtol, _FINEST, _COARSEST)), state_rtol)
        if self.sampled is None or self.sampled.matrices is not builder.model:
            self.sampled = SampledModel.on_band(builder.model, self.band, self.pencil.D, builder.pencil.vanishes)
        return self.sampled


class Surrogate:
    """A small real model that matches a given one on a band, built on demand.

    Only its values on the band count: elsewhere it may have spurious or unstable poles.

    Attributes
    ----------
    pencil, band
        The full model, in its own units, and the band.
    """

    def __init__(self, shared: _Shared, transposed: bool = False) -> None:
        self._shared, self._transposed, self.band = shared, transposed, shared.band
        self.pencil = shared.pencil.T if transposed else shared.pencil

    @classmethod
    def of(cls, pencil: Pencil, band: Band) -> Surrogate:
        """Return a surrogate that is yet to be built."""
        return cls(_Shared(pencil, band))

    @property
    def T(self) -> Surrogate:
        """The surrogate of the transposed model. Refining either refines both."""
        return Surrogate(self._shared, not self._transposed)

    def on(self, band: Band) -> Surrogate:
        """Return a new surrogate of the same model on another band."""
        return Surrogate(_Shared(self._shared.pencil, band), self._transposed)

    def refined(self, rtol: float = math.inf, state_rtol: float = math.inf) -> SampledModel:
        """Return the small model, refined to these relative errors of the outputs and of the states."""
        sampled = self._shared.refine(rtol, state_rtol)
        return sampled.T if self._transposed else sampled

    def resolving(self, error: float) -> SampledModel:
        """Return the small model, refined so that an absolute error of this size can be measured on it."""
        response = self.refined().response
        rule = response.rule()
        return self.refined(error / MARGIN / (rule.norm(response.samples(rule)) or 1))

    def settle(self, reduce: Callable[[SampledModel], Result], rtol: float = FIRST_RTOL) -> Result:
        """Repeat `reduce` on finer models, until the surrogate resolves the `error` of its result."""
        sampled = self.refined(rtol)
        while True:
            result = reduce(sampled)
            if self.error <= 2 * result.error / MARGIN:  # half the margin is no reason to start over
                return result
            finer = self.resolving(result.error)
            if finer.is_same(sampled):
                return result
            sampled = finer

    def can_improve_on(self, error: float) -> bool:
        """Whether a ROM with this error can still get closer to the full model by getting closer to the surrogate."""
        return error > _DISTINCT * self.error

    @property
    def built(self) -> bool:
        """Whether a small model is at hand."""
        return self._shared.sampled is not None

    @property
    def exact(self) -> bool:
        """Whether the surrogate is the model itself."""
        return is_own_surrogate(self.pencil)

    @property
    def error(self) -> float:
        """The estimated absolute error of the latest small model, never below its rounding."""
        assert self._shared.sampled is not None
        response = self._shared.sampled.response
        return max(0. if response.vanishes else self._builder.error, SAMPLE_ROUNDING * response.norm)

    @property
    def work(self) -> float:
        """The flops spent on the large model so far, roughly."""
        return self._builder.work

    @property
    def working(self) -> Pencil:
        """The full model in the units that the surrogate was built in."""
        return self._builder.pencil.T if self._transposed else self._builder.pencil

    def expand(self, coefficients: np.ndarray) -> VectorArray:
        """Map states of the latest small model, or of an earlier one, to the working coordinates."""
        if coefficients.size == 0:
            return self.working.B.zeros(coefficients.shape[1])
        return self._builder.expand(coefficients)

    def lift(self, coefficients: np.ndarray) -> VectorArray:
        """Map states of the small model to the full model's solution space."""
        return self.working.to_model(self.expand(coefficients))

    def unstable_poles(self) -> np.ndarray:
        """Return the unstable poles that are known: all of a small model, the converged ones of a large model."""
        self.refined()
        return self._builder.unstable_poles()

    @property
    def _builder(self) -> Builder:
        assert self._shared.builder is not None
        return self._shared.builder
