"""A small model as its own surrogate."""

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_flcure.algorithms.sampling.dense import DenseModel
from pymor_flcure.algorithms.sampling.stability import seemingly_unstable
from pymor_flcure.algorithms.surrogate.builder import Accuracy, Builder
from pymor_flcure.algorithms.surrogate.estimate import coarse_rule
from pymor_flcure.algorithms.surrogate.verdicts import confirmed_unstable, refuse_poles_on_the_band
from pymor_flcure.band import Band
from pymor_flcure.solvers.pencil import Pencil

# The poles and the balancing come from orthogonal transformations. If those change the response by more than this
# share, as they do for a companion form, the matrices are of no use in these coordinates.
_WELL_CONDITIONED = 1e-5


class ExactBuilder(Builder):
    """Takes the matrices of a small model as they are."""

    rtol = state_rtol = 0.
    is_exact = True

    def __init__(self, pencil: Pencil, band: Band, scale: float) -> None:
        self.pencil, self.band = pencil, band
        self._model = DenseModel(*pencil.dense(), scale) if pencil.order else DenseModel.empty(pencil.D.shape, scale)
        refuse_poles_on_the_band(pencil, band, scale, self._model.poles)

    @property
    def model(self) -> DenseModel:
        """The model itself."""
        return self._model

    def is_well_conditioned(self) -> bool:
        """Whether the Schur form, without refinement, gives the response on the band."""
        rule = coarse_rule(self._model, self.band)
        with np.errstate(all='ignore'):
            plain, refined = self._model.transfer(rule.s, refine=False), self._model.transfer(rule.s)
            return self.pencil.vanishes or rule.norm(plain - refined) <= _WELL_CONDITIONED * rule.norm(refined)

    def refine(self, accuracy: Accuracy) -> None:
        """Do nothing, since the model has no error."""

    def expand(self, coefficients: np.ndarray, adjoint: bool) -> VectorArray:
        """Return the same states as a |VectorArray|."""
        return self.pencil.B.space.from_numpy(coefficients)

    def unstable_poles(self) -> np.ndarray:
        """Return an unstable pole, if direct solves confirm one."""
        return confirmed_unstable(self.pencil, seemingly_unstable(self._model))
