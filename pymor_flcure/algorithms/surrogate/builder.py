"""What a way to build a surrogate must provide, and the simplest way: a small model stands for itself."""

from abc import ABC, abstractmethod

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_flcure.algorithms.sampling.dense import DenseModel
from pymor_flcure.algorithms.sampling.stability import undamped_frequencies, unstable_poles
from pymor_flcure.band import Band
from pymor_flcure.solvers.pencil import Pencil
from pymor_flcure.solvers.shifted import pole_on_band_error


class Builder(ABC):
    """Makes a small model that matches a pencil on a band, and refines it on demand.

    Attributes
    ----------
    pencil
        The full model, in the units that the builder works in.
    error
        The estimated H2,Ω error of `model`.
    work
        The flops spent on the full model so far, roughly.
    """

    pencil: Pencil
    error = 0.
    work = 0.

    @property
    @abstractmethod
    def model(self) -> DenseModel:
        """The latest small model. It is a new object after each change."""

    @abstractmethod
    def refine(self, rtol: float, state_rtol: float) -> None:
        """Improve the model until it has these relative errors in the outputs and in the states, or cannot go on."""

    @abstractmethod
    def expand(self, coefficients: np.ndarray) -> VectorArray:
        """Map states of the latest model, or of an earlier one, to the coordinates of `pencil`."""

    @abstractmethod
    def unstable_poles(self) -> np.ndarray:
        """Return the unstable poles of the full model that are known."""


class ExactBuilder(Builder):
    """Takes the matrices of a small model as they are."""

    def __init__(self, pencil: Pencil, band: Band, scale: float) -> None:
        self.pencil = pencil
        self._model = DenseModel(*pencil.dense(), scale) if pencil.order else DenseModel.empty(pencil.D.shape, scale)
        for omega in undamped_frequencies(self._model, band):
            raise pole_on_band_error(omega)

    @property
    def model(self) -> DenseModel:
        """The model itself."""
        return self._model

    def refine(self, rtol: float, state_rtol: float) -> None:
        """Do nothing, since the model has no error."""

    def expand(self, coefficients: np.ndarray) -> VectorArray:
        """Return the same states as a |VectorArray|."""
        return self.pencil.B.space.from_numpy(coefficients)

    def unstable_poles(self) -> np.ndarray:
        """Return all unstable poles."""
        return unstable_poles(self._model)
