"""Verdicts on the poles of a small model: stable, unstable, or on the band."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_flcure.algorithms.sampling.dense import DenseModel
from pymor_flcure.band import Band, distance, nearest_frequency
from pymor_flcure.linalg import EPS, lu_factor

Magnitude = Callable[[complex, np.ndarray, np.ndarray], float]

# Rounding splits a double pole, at zero or at infinity, by its square root. This is that, with a margin.
_SPLIT = 20 * EPS**0.5

# Relative to the typical frequency: a pole below the first is judged on that scale, as a rounded zero would be,
# and one above the second may be a rounded infinite pole of a singular E, which can come out anywhere.
_NEAR_ZERO = 1e-4
_NEAR_INFINITY = 1e6

# Rounding errors in each entry, as assembly and projection leave them.
_ENTRY_ERROR = 8 * EPS

# No quadrature resolves a peak that is narrower than this, relative to its frequency or, at zero, to the typical one.
_NARROWEST = 1e-13
_NARROWEST_AT_ZERO = 1e-20

# Where `y^T E x` is below this share of its terms, the pole is defective, and its Rayleigh quotient means nothing.
_DEFECTIVE = 1e-6


class Eigentriple(NamedTuple):
    """A pole with its eigenvector `x`, and the eigenvector `y` of the transposed pencil."""

    pole: complex
    x: np.ndarray
    y: np.ndarray


def eigentriple(model: DenseModel, pole: complex) -> Eigentriple:
    """Polish a pole by two steps of inverse iteration."""
    A, E = model.A, model.E
    lu = lu_factor(pole * E - A)
    x = y = np.random.default_rng(0).normal(size=model.order) + 0j
    for _ in range(2):
        x, y = spla.lu_solve(lu, E @ x), spla.lu_solve(lu, E.T @ y, trans=1)
        x, y = x / (np.abs(x).max() or 1), y / (np.abs(y).max() or 1)
    mass = y @ E @ x
    is_simple = abs(mass) > _DEFECTIVE * (abs(y) @ abs(E) @ abs(x))
    return Eigentriple(y @ A @ x / mass if is_simple else pole, x, y)


def is_stable(model: DenseModel) -> bool:
    """Whether all finite poles are in the left half-plane, as `LTIModel.poles` would compute them."""
    poles = spla.eigvals(model.A, model.E) if model.order else model.poles
    return bool(np.all((poles.real < 0) | np.isinf(poles)))


def unstable_poles(model: DenseModel) -> np.ndarray:
    """Return the poles that are in the right half-plane by more than rounding can explain."""
    if model.order == 0:
        return model.poles
    # The Schur form holds 1 / (shift - pole), so its errors grow with the square of that distance.
    uncertainty = _SPLIT * np.abs(model.schur.T).max() * np.abs(model.poles - model.schur.shift)**2
    return model.poles[model.poles.real > uncertainty]


def undamped_frequencies(model: DenseModel, band: Band, magnitude: Magnitude | None = None) -> np.ndarray:
    """Return the frequencies of the poles that a rounding error in the matrices could put on the band.

    Parameters
    ----------
    model, band
        The model and the band.
    magnitude
        For a projected model, gives `|y|^T (|A| + |pole| |E|) |x|` in the large model's entries.
    """
    found = []
    for guess in _poles_near(model, band):
        pole, x, y = eigentriple(model, guess)
        size = abs(y) @ (abs(model.A) + abs(pole) * abs(model.E)) @ abs(x)
        if magnitude is not None:
            size = max(size, magnitude(pole, x, y))
        omega = nearest_frequency(band, np.array([pole.imag]))[0]
        gap = distance(band, np.array([pole]))[0]
        # To first order, errors in the entries move the pole by their size over y^T E x.
        within_rounding = gap * abs(y @ model.E @ x) <= _ENTRY_ERROR * size
        too_narrow = gap <= (_NARROWEST * omega or _NARROWEST_AT_ZERO * model.scale)
        if within_rounding or too_narrow:
            found.append(omega)
    return np.array(found)


def _poles_near(model: DenseModel, band: Band) -> np.ndarray:
    """Return the poles that deserve a closer look, one of each conjugate pair."""
    poles = model.poles[model.poles.imag >= -_SPLIT * model.scale]
    size = np.abs(poles)
    reach = _SPLIT * np.where(size < _NEAR_ZERO * model.scale, model.scale, size)
    if not band.bounded:
        reach[size > _NEAR_INFINITY * model.scale] = 0
    return poles[distance(band, poles) < reach]
