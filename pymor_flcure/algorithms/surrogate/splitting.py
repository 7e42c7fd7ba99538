"""Split a model into its unstable part, which is kept as it is, and a stable part, which can be reduced.

`H = H_u + H_s` follows the invariant subspaces of the poles that are not in the open left half-plane. A small model
gives all of them. A large one is searched with Krylov moments: at real shifts from the band down to its slowest poles,
which draw out the unstable ones, and wherever the surrogate of the rest shows a further one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_flcure.algorithms.sampling.dense import DenseModel
from pymor_flcure.algorithms.sampling.minimal import minimal_realization, with_exact_zeros
from pymor_flcure.algorithms.sampling.stability import SPLIT
from pymor_flcure.algorithms.surrogate.basis import concatenate
from pymor_flcure.algorithms.surrogate.choice import can_be_dense, probe_frequencies
from pymor_flcure.algorithms.surrogate.krylov_space import KrylovSpace
from pymor_flcure.algorithms.surrogate.surrogate import Surrogate
from pymor_flcure.algorithms.surrogate.verdicts import confirmed_unstable
from pymor_flcure.algorithms.surrogate.workshop import Workshop
from pymor_flcure.band import Band
from pymor_flcure.linalg import lu_factor
from pymor_flcure.solvers.deflated import DeflatedPencil
from pymor_flcure.solvers.pencil import Pencil
from pymor_flcure.solvers.shifted import PoleOnTheBand
from pymor_flcure.threads import serial_blas

# Relative to the typical frequency: no pole beyond the first share counts as a rounded zero, and solves keep at least
# the second away from a split-off pole. Entries below the third are rounding errors of the subspaces.
_LARGEST_BLUR = 1e-3
_SAFE_DISTANCE = 1e-4
_ROUNDING = 1e-11

# Relative to its size: a pole with less damping is undamped, and two poles this close are the same.
_UNDAMPED = 1e-9
_SAME = 1e-6

# An unstable pole this far above the typical frequency may be a rounded infinite one, so direct solves must confirm it.
_FAR = 1e3

# A free body has six rigid modes, so the Krylov blocks have one more column.
_WIDTH = 7
_MOMENTS = 4

# Each real shift is this much lower than the one before.
_DESCENT = 8

# A suspect gets a shift this share of its size away, and is given up after so many.
_NEAR = 1e-2
_MAX_APPROACHES = 6

# Inverse iteration gains about two digits a step at such a shift.
_INVERSE_ITERATIONS = 10

# The surrogate that looks for further poles is fine enough for this tolerance.
_SEARCH_RTOL = 1e-4


@dataclass(frozen=True)
class UnstablePart:
    """A minimal model of `H_u`, and the bases that map its states and its adjoint states to the full model's."""

    model: DenseModel
    V: VectorArray
    W: VectorArray


def split(workshop: Workshop) -> tuple[UnstablePart | None, Workshop]:
    """Return the unstable part, and the workshop of the stable part. A stable model keeps its own."""
    if workshop.parts is None:
        with serial_blas():
            workshop.parts = _Splitting(workshop.pencil, workshop.band).run(workshop)
    unstable, stable = workshop.parts
    return unstable, stable or workshop


class _Splitting:
    def __init__(self, pencil: Pencil, band: Band) -> None:
        frequencies = probe_frequencies(band, pencil)
        self._band, self._scale = band, frequencies[0]
        self._whole = self._rest = pencil.balanced(frequencies)
        self._top = band.hi if band.bounded else self._scale
        # Rounding splits a double pole at zero by the root of its size next to the model's fastest poles.
        fastest = max(self._whole.frequency_scale(), self._scale)
        self._blur = min(SPLIT * fastest, _LARGEST_BLUR * self._scale)
        self._V, self._W = self._whole.B.empty(), self._whole.B.empty()

    def run(self, of_the_whole: Workshop) -> tuple[UnstablePart | None, Workshop | None]:
        if can_be_dense(self._whole):
            model = DenseModel(*self._whole.dense(), self._scale)
            self._split_off(model, self._whole.B.space.from_numpy, lambda pole: self._is_kept(pole, trusted=True))
        else:
            self._search([])
        while True:
            workshop = Workshop(self._rest, self._band) if len(self._V) else of_the_whole
            suspects = self._suspects(workshop)
            if not (suspects and (self._search(suspects) or self._iterate_at(suspects[0]))):
                return (self._unstable_part(), workshop) if len(self._V) else (None, None)

    def _suspects(self, workshop: Workshop) -> list[complex]:
        """Return poles that the surrogate of the rest still finds unstable, or on the band."""
        surrogate = Surrogate.in_workshop(workshop)
        try:
            surrogate.for_rtol(_SEARCH_RTOL)
        except PoleOnTheBand as error:
            return [1j * error.omega]
        return list(surrogate.unstable_poles())

    def _is_kept(self, pole: complex, trusted: bool) -> bool:
        if abs(pole) <= self._blur or (abs(pole.real) <= _UNDAMPED * abs(pole) and abs(pole) < _FAR * self._top):
            return True
        if pole.real > 0 and not (trusted and abs(pole) < _FAR * self._top):
            return bool(np.any(np.abs(confirmed_unstable(self._rest, np.array([pole])) - pole) < _NEAR * abs(pole)))
        return pole.real > 0

    def _search(self, suspects: list[complex]) -> bool:
        """Split off what Krylov moments find near these poles or, without any, at real shifts. Say if there was any."""
        start = self._rest.generic_vectors(_WIDTH)
        space = KrylovSpace.empty(self._rest, self._scale)

        def approach(shift: complex) -> np.ndarray:
            """Add moments, and return the poles before the last of them."""
            nonlocal space
            earlier = space.with_moments(shift, _MOMENTS - 1, (start, start))
            space = earlier.with_moments(shift, 1)
            return earlier.model.poles

        def has_settled(pole: complex) -> bool:
            return np.abs(earlier_poles - pole).min() <= _ROUNDING * abs(pole)

        shift = self._top
        while not suspects:
            earlier_poles, sizes = approach(shift), np.abs(space.model.poles)
            if shift <= self._offset or not np.any((self._blur < sizes) & (sizes < _DESCENT * shift)):
                break
            shift = max(shift / _DESCENT, self._offset)
        queue, approached = list(suspects), [0j]
        for _ in range(_MAX_APPROACHES):
            if queue:
                approached.append(queue[0])
                earlier_poles = approach(queue[0] + max(_NEAR * abs(queue[0]), self._offset))
            poles = space.model.poles[space.model.poles.imag >= 0]
            queue = [pole for pole in poles[np.argsort(np.abs(poles))]
                     if pole.real > -_SAME * abs(pole) and self._blur < abs(pole) < _FAR * self._top
                     and not has_settled(pole) and np.abs(pole - np.array(approached)).min() > _SAME * abs(pole)]
            if not queue:
                break

        def is_found(pole: complex) -> bool:
            is_named = any(abs(pole - suspect) <= _SAME * abs(pole) for suspect in suspects)
            is_near = np.abs(earlier_poles - pole).min() <= max(self._blur, _SAME * abs(pole))
            return is_named or (is_near and self._is_kept(pole, trusted=False))

        return self._split_off(space.model, space.basis.lincomb, is_found)

    def _iterate_at(self, pole: complex) -> bool:
        """Split off a simple pole by inverse iteration, which bad units cannot spoil as they can a projection."""
        shift, bases = pole + max(_NEAR * abs(pole), self._blur), []
        for side in (self._rest, self._rest.T):
            x = side.generic_vectors(1)
            for _ in range(_INVERSE_ITERATIONS):
                x = side.solve(shift, side.apply_E(x))
                x.scal(1 / (x.norm()[0] or 1))
            bases.append(concatenate([x.real, x.imag]) if abs(pole.imag) > _SAME * abs(pole) else x.real)
        V, W = bases
        found = spla.eigvals(W.inner(self._rest.apply_A(V)).real, W.inner(self._rest.apply_E(V)).real)
        if not np.abs(found - pole).min() < abs(shift - pole):
            return False
        self._deflate(V, W)
        return True

    @property
    def _offset(self) -> float:
        return max(3 * self._blur, _SAFE_DISTANCE * self._scale)

    def _split_off(self, model: DenseModel, expand: Callable[[np.ndarray], VectorArray],
                   is_kept: Callable[[complex], bool]) -> bool:
        """Split off the chosen poles of a small model that `expand` embeds in the full one. Say if there were any."""
        upper = model.poles[model.poles.imag >= -_SAME * np.abs(model.poles)]
        kept = np.array([pole for pole in upper if is_kept(complex(pole.real, abs(pole.imag)))])
        if len(kept) == 0:
            return False

        def is_chosen(pole: complex) -> bool:
            distances = np.abs(complex(pole.real, abs(pole.imag)) - upper)
            is_among_the_kept = upper[distances.argmin()] in kept and distances.min() < _NEAR * abs(pole)
            return abs(pole) <= self._blur or is_among_the_kept

        right, left = (_invariant_subspace(side, is_chosen) for side in (model, model.T))
        if right.shape != left.shape:
            raise ValueError('keep_unstable cannot tell the unstable poles of this model from the stable ones, since '
                             'rounding mixes them.')
        self._deflate(expand(right), expand(left))
        return True

    def _deflate(self, right: VectorArray, left: VectorArray) -> None:
        V, W = concatenate([self._V, right]), concatenate([self._W, left])
        self._V, self._W = V, W.lincomb(np.linalg.inv(W.inner(self._whole.apply_E(V)).real).T)
        self._rest = DeflatedPencil(self._whole, self._V, self._W, self._top, self._offset)

    def _unstable_part(self) -> UnstablePart:
        whole, V, W = self._whole, self._V, self._W
        rounding = max(self._blur**2 / self._scale, _ROUNDING * self._scale)
        A, Q = with_exact_zeros(W.inner(whole.apply_A(V)).real, rounding)
        B, C = Q.T @ W.inner(whole.B).real, whole.C.inner(V).real @ Q
        model, T = minimal_realization(DenseModel(A, B, C, None, self._scale))
        return UnstablePart(model, whole.to_model(V.lincomb(Q @ T)), whole.T.to_model(W.lincomb(Q @ T)))


def _invariant_subspace(model: DenseModel, is_chosen: Callable[[complex], bool]) -> np.ndarray:
    """Return an orthonormal basis for the chosen poles, from an ordered Schur form of the inverted pencil."""
    shift = model.schur.shift

    def select(real: float, imag: float) -> bool:
        return (real, imag) != (0, 0) and bool(is_chosen(shift - 1 / complex(real, imag)))

    _, Z, count = spla.schur(spla.lu_solve(lu_factor(shift * model.E - model.A), model.E), sort=select)
    return Z[:, :count]
