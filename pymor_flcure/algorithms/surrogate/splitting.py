"""Split a model into its unstable part, which is kept as it is, and a stable part, which can be reduced.

`H = H_u + H_s` follows the invariant subspaces of the poles that are not in the open left half-plane. A small model
gives all of them. In a large one, poles are looked for at 0; with Krylov moments at real shifts from the band down
to its slowest poles, which draw out the unstable ones; and in the surrogate of the rest. Inverse iteration gives
their subspaces.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.gram_schmidt import gram_schmidt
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

# A guess gets a shift this share of its size away, until its doubt is below the second. So many are tried.
_NEAR = 1e-2
_SETTLED = 1e-3
_MAX_APPROACHES = 6

# A guess counts if its doubt is below this share of its growth rate.
_CLEAR = 0.5

# A Schur form that changes the response by more than this share does not show the poles.
_WELL_CONDITIONED = 1e-8

# Inverse iteration gains about two digits a step at such a shift, once a few more vectors take up the neighbours.
_INVERSE_ITERATIONS = 10
_GUARD_VECTORS = 3

# The surrogate that looks for further poles is fine enough for this tolerance.
_SEARCH_RTOL = 1e-4


@dataclass(frozen=True)
class UnstablePart:
    """The part `H_u`.

    Attributes
    ----------
    model
        A minimal model of it.
    V, W
        The bases that map its states and its adjoint states to the full model's.
    mismatch
        The norm of `H - H_u - H_s` at the band's centre, from direct solves, or 0 if that is rounding.
    """

    model: DenseModel
    V: VectorArray
    W: VectorArray
    mismatch: float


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
        if not (can_be_dense(self._whole) and self._split_densely()):
            self._iterate_at(0, 2 * _WIDTH)
            self._iterate_at_all(self._search())
        while True:
            workshop = self._workshop_of_the_rest() if len(self._V) else of_the_whole
            if not self._iterate_at_all(self._suspects(workshop)):
                return (self._unstable_part(), workshop) if len(self._V) else (None, None)

    def _workshop_of_the_rest(self) -> Workshop:
        def is_noise(omega: float) -> bool:
            H, H_s = self._responses(omega)
            return bool(np.linalg.norm(H_s) <= _ROUNDING * np.linalg.norm(H))

        # The ports may reach stable states that no output sees, and algebraic ones.
        self._rest.vanishes = self._rest.vanishes or (is_noise(self._scale) and is_noise(self._scale + self._top))
        return Workshop(self._rest, self._band)

    def _responses(self, omega: float) -> list[np.ndarray]:
        """Return the values of the whole and of the rest, by direct solves."""
        return [pencil.C.inner(pencil.solve(1j * omega, pencil.B)) for pencil in (self._whole, self._rest)]

    def _split_densely(self) -> bool:
        """Split a small model, and say whether its matrices were fit for that."""
        model, s = DenseModel(*self._whole.dense(), self._scale), np.array([1j * self._scale])
        response = model.transfer(s)
        change = np.linalg.norm(model.transfer(s, refine=False) - response)
        if not change <= _WELL_CONDITIONED * np.linalg.norm(response):
            return False
        embed = self._whole.B.space.from_numpy
        kept = _chosen(model, self._is_kept)
        return len(kept) == 0 or self._split_off(model, kept, embed, embed)

    def _suspects(self, workshop: Workshop) -> list[complex]:
        """Return poles that the surrogate of the rest still finds unstable, or on the band."""
        surrogate = Surrogate.in_workshop(workshop)
        try:
            surrogate.for_rtol(_SEARCH_RTOL)
        except PoleOnTheBand as error:
            return [1j * error.omega]
        return list(surrogate.unstable_poles())

    def _is_kept(self, pole: complex) -> bool:
        if abs(pole) <= self._blur or (abs(pole.real) <= _UNDAMPED * abs(pole) and abs(pole) < _FAR * self._top):
            return True
        if pole.real > 0 and abs(pole) >= _FAR * self._top:
            return bool(np.any(np.abs(confirmed_unstable(self._rest, np.array([pole])) - pole) < _NEAR * abs(pole)))
        return pole.real > 0

    def _search(self) -> list[complex]:
        """Return the poles that Krylov moments find unstable: at real shifts, and then near their best guesses."""
        start, space = self._rest.generic_vectors(_WIDTH), KrylovSpace.empty(self._rest, self._scale)
        found: list[complex] = []

        def approach(shift: complex) -> list[tuple[float, complex]]:
            """Add moments, and take note of the poles that they settle. Return the other guesses."""
            nonlocal space
            space = space.with_moments(shift, _MOMENTS, (start, start))
            guesses = [(doubt, pole) for doubt, pole in self._guesses(space, shift)
                       if not any(abs(pole - known) <= _NEAR * abs(pole) for known in found)]
            found.extend(pole for doubt, pole in guesses if doubt <= _SETTLED)
            return [(doubt, pole) for doubt, pole in guesses if doubt > _SETTLED]

        shift, guesses = self._top, []
        while True:
            guesses += approach(shift)
            sizes = np.abs(space.model.poles)
            if shift <= self._offset or not np.any((self._blur < sizes) & (sizes < _DESCENT * shift)):
                break
            shift = max(shift / _DESCENT, self._offset)
        for _ in range(_MAX_APPROACHES):
            guesses = [(doubt, pole) for doubt, pole in guesses
                       if not any(abs(pole - known) <= max(doubt, _NEAR) * abs(pole) for known in found)]
            if guesses:
                pole = min(guesses, key=lambda guess: guess[0])[1]
                guesses = approach(pole + max(_NEAR * abs(pole), self._offset))
        return found

    def _guesses(self, space: KrylovSpace, shift: complex) -> list[tuple[float, complex]]:
        """Return the projection's poles that are unstable by more than their relative doubt, with that doubt.

        A projection has many spurious poles. The residuals, through the factors at hand, tell them from the true ones.
        """
        poles, vectors = spla.eig(space.model.A, space.model.E)
        sizes = np.abs(poles)
        with np.errstate(invalid='ignore'):  # infinite poles
            chosen = (poles.real > -_SAME * sizes) & (poles.imag >= 0)
        chosen &= (self._blur < sizes) & (sizes < _FAR * self._top)
        if not chosen.any():
            return []
        poles, sizes, X = poles[chosen], sizes[chosen], space.basis.lincomb(vectors[:, chosen])
        residuals = self._rest.solve(shift, self._rest.apply_A(X) - self._rest.apply_E(X).lincomb(np.diag(poles)))
        doubts = residuals.norm() / X.norm() * np.maximum(np.abs(shift - poles) / sizes, 1)
        return [(doubt, pole) for doubt, pole in zip(doubts, poles, strict=True)
                if doubt <= max(_SAME, _CLEAR * pole.real / abs(pole))]

    def _iterate_at_all(self, poles: Sequence[complex] | np.ndarray) -> bool:
        """Split off the poles to keep near these guesses, and say if there were any."""
        left, found_any = np.array(poles, dtype=complex), False
        while len(left):
            is_near = np.abs(left - left[0]) <= max(_NEAR * abs(left[0]), self._blur)
            pole = complex(left[0].real, left[0].imag * (abs(left[0].imag) > _NEAR * abs(left[0])))
            found_any |= self._iterate_at(pole, int(is_near.sum()) + _GUARD_VECTORS)
            left = left[~is_near]
        return found_any

    def _iterate_at(self, pole: complex, width: int) -> bool:
        """Split off the poles at this point by two-sided inverse iteration, which bad units cannot spoil."""
        offset = _NEAR * abs(pole) if abs(pole) > self._blur else self._offset
        bases = []
        for side in (self._rest, self._rest.T):
            X = side.generic_vectors(min(width, side.order))
            for _ in range(_INVERSE_ITERATIONS):
                X = _orthonormal(side.solve(pole + offset, side.apply_E(X)))
            bases.append(_orthonormal(concatenate([X.real, X.imag])) if pole.imag else X.real)
        V, W = (basis[:min(map(len, bases))] for basis in bases)
        if len(V) == 0:
            return False
        rest = self._rest
        model = DenseModel(W.inner(rest.apply_A(V)).real, W.inner(rest.B).real, rest.C.inner(V).real,
                           W.inner(rest.apply_E(V)).real, self._scale)
        reach = max(2 * _NEAR * abs(pole), self._blur)
        kept = _chosen(model, lambda found: abs(found - pole) <= reach and self._is_kept(found))
        return self._split_off(model, kept, V.lincomb, W.lincomb)

    @property
    def _offset(self) -> float:
        return max(3 * self._blur, _SAFE_DISTANCE * self._scale)

    def _split_off(self, model: DenseModel, kept: np.ndarray, expand_right: Callable[[np.ndarray], VectorArray],
                   expand_left: Callable[[np.ndarray], VectorArray]) -> bool:
        """Split off these poles of a small model that is embedded in the full one. Say if that could be done."""
        if len(kept) == 0:
            return False
        right, left = (_invariant_subspace(side, kept) for side in (model, model.T))
        if right.shape != left.shape:
            return False
        V, W = concatenate([self._V, expand_right(right)]), concatenate([self._W, expand_left(left)])
        self._V, self._W = V, W.lincomb(np.linalg.inv(W.inner(self._whole.apply_E(V)).real).T)
        self._rest = DeflatedPencil(self._whole, self._V, self._W, self._top, self._offset)
        return True

    def _unstable_part(self) -> UnstablePart:
        whole, V, W = self._whole, self._V, self._W
        rounding = max(self._blur**2 / self._scale, _ROUNDING * self._scale)
        A, Q = with_exact_zeros(W.inner(whole.apply_A(V)).real, rounding)
        B, C = Q.T @ W.inner(whole.B).real, whole.C.inner(V).real @ Q
        model, T = minimal_realization(DenseModel(A, B, C, None, self._scale))
        H, H_s = self._responses(self._scale)
        mismatch = float(np.linalg.norm(H - model.transfer(np.array([1j * self._scale]))[0] - H_s))
        mismatch *= bool(mismatch > _ROUNDING * np.linalg.norm(H))
        return UnstablePart(model, whole.to_model(V.lincomb(Q @ T)), whole.T.to_model(W.lincomb(Q @ T)), mismatch)


def _orthonormal(X: VectorArray) -> VectorArray:
    return gram_schmidt(X, atol=0, rtol=0, check=False)


def _chosen(model: DenseModel, is_kept: Callable[[complex], bool]) -> np.ndarray:
    """Return the poles to keep. Each conjugate pair is asked about once."""
    poles = model.poles
    upper = poles[poles.imag >= -_SAME * np.abs(poles)]
    verdicts = np.array([is_kept(complex(pole.real, abs(pole.imag))) for pole in upper])
    nearest = np.abs((poles.real + 1j * np.abs(poles.imag))[:, None] - upper)
    return poles[verdicts[nearest.argmin(axis=1)]] if len(upper) else poles[:0]


def _invariant_subspace(model: DenseModel, poles: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis for these poles, from an ordered Schur form of the inverted pencil."""
    shift = model.schur.shift
    inverted = spla.lu_solve(lu_factor(shift * model.E - model.A), model.E)

    def distance(values: np.ndarray) -> np.ndarray:
        return np.abs(values[:, None] - 1 / (shift - poles)).min(axis=1)

    # Rounding moves multiple poles anew in each decomposition, so the cut goes halfway between the two groups.
    distances = np.append(np.sort(distance(spla.eigvals(inverted))), np.inf)
    cut = distances[len(poles) - 1:len(poles) + 1].mean()
    _, Z, count = spla.schur(inverted, sort=lambda real, imag: distance(np.array([complex(real, imag)]))[0] < cut)
    return Z[:, :count]
