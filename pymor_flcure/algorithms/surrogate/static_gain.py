"""The full model's static gain, from one real factorisation."""

import numpy as np

from pymor_flcure.algorithms.surrogate.direct import solve_directly
from pymor_flcure.algorithms.surrogate.verdicts import refuse_poles_on_the_band
from pymor_flcure.band import Band
from pymor_flcure.linalg import TINY
from pymor_flcure.solvers.pencil import Pencil
from pymor_flcure.solvers.shifted import ShiftIsAPole


def static_gain(pencil: Pencil, scale: float) -> np.ndarray:
    """Return `H(0)` without the feedthrough."""
    try:
        H = solve_directly(pencil, 0.).H.real
        # The stiffness of a free body is singular only up to rounding, so the solve alone may pass.
        refuse_poles_on_the_band(pencil, Band(0, TINY), scale, np.zeros(1, dtype=complex))
    except ShiftIsAPole:
        raise ValueError('match_dc needs a finite static gain, but the model has a pole at 0, as an integrator or a '
                         'free body does. Add keep_unstable=True, which keeps that pole and matches the static gain '
                         'of the rest.') from None
    return H
