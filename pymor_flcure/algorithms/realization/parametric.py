"""One basis for many parameter values, grown where the error is worst.

This is the POD-greedy of B. Haasdonk and M. Ohlberger (2008), as in pyMOR's `rb_greedy`, with the frequency-limited
Gramian factors as snapshots.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pymor.algorithms.projection import project
from pymor.models.iosys import LTIModel
from pymor.operators.block import SecondOrderModelOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_flcure.algorithms.realization.training import TrainingPoint, TrainingRecord
from pymor_flcure.algorithms.surrogate.basis import Basis, concatenate
from pymor_flcure.algorithms.surrogate.sharing import new_surrogate
from pymor_flcure.algorithms.surrogate.surrogate import MARGIN, QUADRATURE_SAFETY, Surrogate
from pymor_flcure.band import Band
from pymor_flcure.diagnostics import progress
from pymor_flcure.solvers.pencil import Pencil

# A round adds this share of the order, and at least a pair, so that the rounds stay few and the overshoot small.
_GROWTH = 0.1

# The error of a projection need not fall. The search gives up at twice the order of its best ROM, plus this.
_PATIENCE = 40

# Snapshots keep at least this accuracy, since other parameter values need more of them than their own does.
_SNAPSHOT_RTOL = 1e-4

# Rounding levels of eigenvalues: relative to the largest, and of the Gram matrix of unit-sized snapshots.
_ROUNDING = 1e-12
_EXHAUSTED = 1e-26


def project_operators(fom: LTIModel, W: VectorArray, V: VectorArray) -> dict[str, Operator]:
    """Return the projected operators, which stay parametric."""
    return {'A': project(fom.A, W, V), 'B': project(fom.B, W, None), 'C': project(fom.C, None, V), 'D': fom.D,
            'E': project(fom.E, W, V)}


@dataclass(frozen=True)
class TrainedBases:
    """Bases with their record, and their relative error at worst, for each training parameter."""

    W: VectorArray
    V: VectorArray
    records: list[TrainingRecord]
    errors: np.ndarray


class GreedyTraining:
    """Adds the leading new directions of the Gramian factors at the worst parameter, a few at a time.

    With `galerkin`, states and adjoint states share one basis. Otherwise each has its own, of the same size.
    """

    def __init__(self, fom: LTIModel, band: Band, points: list[TrainingPoint], rtol: float, galerkin: bool) -> None:
        self.fom, self.band, self.points, self.rtol, self.galerkin = fom, band, points, rtol, galerkin
        self._bases = [Basis()] if galerkin else [Basis(), Basis()]
        self._snapshots: dict[int, list[VectorArray]] = {}
        self._units: Pencil | None = None  # the coordinates that the bases are orthonormal in

    def train(self, max_order: float) -> TrainedBases:
        """Return the first bases that meet the tolerance, or else the best."""
        errors = np.array([point.response.norm for point in self.points])
        unexhausted = list(range(len(self.points)))
        best: TrainedBases | None = None
        while unexhausted and (size := len(self._bases[0])) < (max_size := self._size_for(max_order)):
            worst = max(unexhausted, key=errors.__getitem__)
            if not self._extend(worst, int(min(max(2, _GROWTH * size), max_size - size))):
                unexhausted.remove(worst)
                if best is not None and errors[worst] == errors.max():
                    break
                continue
            latest = self._measured()
            errors = latest.errors
            progress.info(f'Order {len(latest.V)}: worst relative error {errors.max():.2e}')
            if best is None or errors.max() < best.errors.max():
                best = latest
            if best.errors.max() <= QUADRATURE_SAFETY * self.rtol or len(latest.V) > 2 * len(best.V) + _PATIENCE:
                break
        if best is None:
            raise ValueError('fom has B = 0 and C = 0 at all training_parameters, so there is nothing to reduce.')
        return best

    def _size_for(self, order: float) -> float:
        """Return how many basis vectors make a ROM of at most this order."""
        return order

    def _projection_bases(self) -> tuple[VectorArray, VectorArray]:
        """Return `W` and `V` in the model's space."""
        assert self._units is not None
        return self._units.T.to_model(self._bases[-1].vectors()), self._units.to_model(self._bases[0].vectors())

    def _measured(self) -> TrainedBases:
        W, V = self._projection_bases()
        operators = project_operators(self.fom, W, V)
        records = [point.measure(operators) for point in self.points]
        errors = [point.worst_case(record) for point, record in zip(self.points, records, strict=True)]
        return TrainedBases(W, V, records, np.array(errors))

    def _extend(self, index: int, count: int) -> bool:
        """Add up to `count` vectors from one training point, and say whether there were any."""
        if index not in self._snapshots:
            self._snapshots[index] = self._snapshots_at(self.points[index].mu)
        snapshots = self._snapshots[index]
        new = [_leading(basis, Z, count) for basis, Z in zip(self._bases, snapshots, strict=True)]
        if not self.galerkin:  # a side that has run out borrows from the other
            new = [U if len(U) else _leading(basis, Z, count)
                   for U, basis, Z in zip(new, self._bases, snapshots[::-1], strict=True)]
        count = min(map(len, new))
        self._bases = [basis.extended(U[:count].copy()) for basis, U in zip(self._bases, new, strict=True)]
        return count > 0

    def _snapshots_at(self, mu: Mu) -> list[VectorArray]:
        """Return the normalised Gramian factors, one array for each basis."""
        surrogate = new_surrogate(self.fom, self.band, mu)
        sampled = surrogate.for_rtol(min(self.rtol, _SNAPSHOT_RTOL))
        rtol = min(_SNAPSHOT_RTOL, self.rtol) / MARGIN
        factors = [surrogate.lift(_compressed(sampled.gramian_factor(), rtol)),
                   surrogate.T.lift(_compressed(sampled.T.gramian_factor(), rtol))]
        surrogate.pencil.solver.release()
        factors = [Z * (1 / (np.linalg.norm(Z.norm()) or 1)) for Z in self._in_basis_coordinates(surrogate, *factors)]
        return [concatenate(factors)] if self.galerkin else factors

    def _in_basis_coordinates(self, surrogate: Surrogate, Zc: VectorArray,
                              Zo: VectorArray) -> tuple[VectorArray, VectorArray]:
        if self._units is None:
            # Rescaled coordinates would cost a dissipative model its guarantee of stability.
            keep_units = self.galerkin and _dissipates(surrogate.pencil, concatenate([Zc, Zo]))
            self._units = surrogate.pencil if keep_units else surrogate.working
        return self._units.from_model(Zc), self._units.T.from_model(Zo)


class SecondOrderTraining(GreedyTraining):
    """Galerkin projection of a mechanical model, with one basis for positions and velocities alike.

    That projects `M`, `D` and `K` one by one, which keeps their symmetry and definiteness and so stability. A general
    basis for the first-order form does not. Each vector gives two states.
    """

    def _size_for(self, order: float) -> float:
        return np.floor(order / 2)

    def _projection_bases(self) -> tuple[VectorArray, VectorArray]:
        U = self._bases[0].vectors()
        positions, velocities = (self.fom.solution_space.make_array(blocks)
                                 for blocks in ([U, U.zeros(len(U))], [U.zeros(len(U)), U]))
        in_pairs = np.arange(2 * len(U)).reshape(2, -1).T.ravel()
        V = concatenate([positions, velocities])[in_pairs.tolist()].copy()
        return V, V.copy()

    def _in_basis_coordinates(self, surrogate: Surrogate, Zc: VectorArray,
                              Zo: VectorArray) -> tuple[VectorArray, VectorArray]:
        # These are the responses of s² M + s D + K and of its transpose.
        return Zc.blocks[0], Zo.blocks[1]


def is_second_order(fom: LTIModel) -> bool:
    """Whether the model is the first-order form of a |SecondOrderModel|."""
    return isinstance(fom.A, SecondOrderModelOperator) and (fom.A.alpha, fom.A.beta) == (0, 1)


def _compressed(Z: np.ndarray, rtol: float) -> np.ndarray:
    U, values, _ = np.linalg.svd(Z, full_matrices=False)
    return (U * values)[:, values >= rtol * values.max(initial=0)]


def _dissipates(pencil: Pencil, Z: VectorArray) -> bool:
    """Whether `A + A^T <= 0` holds on the span of `Z`."""
    U = Basis().complement(pencil.from_model(Z))
    A = U.inner(pencil.apply_A(U)).real
    return len(U) == 0 or bool(np.linalg.eigvalsh(A + A.T)[-1] <= _ROUNDING * np.abs(A).max())


def _leading(basis: Basis, Z: VectorArray, count: int) -> VectorArray:
    """Return up to `count` orthonormal vectors that carry most of what `Z` adds to the basis."""
    if len(Z) == 0:
        return Z
    Z = basis.deflate(Z)
    values, vectors = np.linalg.eigh(Z.gramian().real)
    keep = np.flatnonzero(values > max(_EXHAUSTED, _ROUNDING * values[-1]))[::-1][:count]
    return basis.complement(Z.lincomb(vectors[:, keep])) if len(keep) else Z.empty()
