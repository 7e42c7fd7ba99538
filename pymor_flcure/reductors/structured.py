"""Frequency-limited reduction that keeps the class of the model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from pymor.core.base import BasicObject
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.vectorarrays.interface import VectorArray

from pymor_flcure.algorithms.poles.budget import Budget
from pymor_flcure.algorithms.realization.galerkin import GalerkinBasis, GalerkinSearch
from pymor_flcure.algorithms.sampling.polynomial import PolynomialModel
from pymor_flcure.algorithms.sampling.stability import is_stable
from pymor_flcure.algorithms.surrogate.sharing import surrogate_for
from pymor_flcure.algorithms.surrogate.snapshots import RichProjection, resolving_projection
from pymor_flcure.algorithms.surrogate.structures import project_again, structure_of, without_rounding_in_signs
from pymor_flcure.algorithms.surrogate.surrogate import MARGIN, Surrogate
from pymor_flcure.aliases import Dims, ModelLike, MuLike
from pymor_flcure.band import BandLike
from pymor_flcure.checks import as_continuous_lti, check_count
from pymor_flcure.diagnostics import warn
from pymor_flcure.reductors.base import BandReductor, like_the_full_model, parse_dims
from pymor_flcure.reductors.hints import with_hints
from pymor_flcure.reductors.tolerance import Tolerance
from pymor_flcure.threads import serial_blas

_NO_CLOSER = 'No projection on one basis got closer. FLCUREReductor is not bound to one.'


@dataclass(frozen=True)
class _Result:
    """A basis in the coordinates of a rich projection, and whether its structure ensures stability."""

    rich: RichProjection
    basis: GalerkinBasis
    is_dissipative: bool

    @property
    def error(self) -> float:
        return self.basis.error

    def projected(self, size: int) -> ModelLike:
        """Return the projection on so many leading vectors."""
        model = project_again(self.rich.model, self.basis.V[:, :size])
        return without_rounding_in_signs(model) if self.is_dissipative and size else model


class FLStructuredReductor(BandReductor, BasicObject):
    """Frequency-limited reductor whose ROM has the class, the symmetry and the passivity of the full model.

    It is a Galerkin projection, as in A. Odabasioglu, M. Celik and L. Pileggi, "PRIMA" (1998), on a basis that is
    optimised for the output error on the band.

    Parameters
    ----------
    fom
        The full-order |SecondOrderModel|, |PHLTIModel| or |LTIModel|.
    band
        The :class:`~pymor_flcure.Band`.
    mu
        |Parameter values|.

    Attributes
    ----------
    converged
        Whether the latest call met its tolerances.

    Examples
    --------
    >>> from pymor_flcure.models.examples import membrane_example
    >>> rom = FLStructuredReductor(membrane_example(20), band=(10, 15)).reduce(rtol=1e-4)
    >>> type(rom).__name__, rom.order < 15, np.array_equal(rom.K.matrix, rom.K.matrix.T)
    ('SecondOrderModel', True, True)
    """

    def __init__(self, fom: ModelLike, band: BandLike, mu: MuLike | None = None) -> None:
        self._lti, self.mu = self._setup(as_continuous_lti(fom, 'fom'), band, mu)
        self.fom, self.converged = fom, False
        self._result: _Result | None = None

    @with_hints
    def reduce(self, r: int | None = None, *, rtol: float | None = None, atol: float | None = None,
               dims: Dims | None = None) -> LTIModel | SecondOrderModel:
        """Reduce by projection on one basis.

        Parameters
        ----------
        r
            The `order` of the ROM, or beside a tolerance the largest one. For a |SecondOrderModel| that is the number
            of degrees of freedom.
        rtol, atol
            Bounds on the H2,Ω error, relative to the H2,Ω norm of `fom` and absolute.
        dims
            Instead of a new run, return the model on this many leading vectors of the latest one.

        Returns
        -------
        rom
            The reduced model, of the class of `fom`.
        """
        if dims is not None:
            return self._rom_of_order(parse_dims(dims, self._order))
        check_count('r', r)
        tolerance = Tolerance(rtol, atol)
        if not (r or tolerance):
            raise ValueError('Say when to stop: give rtol, atol or the order r, as in reduce(rtol=1e-6).')
        surrogate = surrogate_for(self._lti, self.band, self.mu)
        with self.logger.block(f'Reducing on {self.band} ...'):
            if tolerance:
                result = self._search(surrogate, r, tolerance.prepare(surrogate, quick=True)[1])
            else:
                result = surrogate.settle(lambda _: self._search(surrogate, r, None))
        self._result, self.converged = result, False
        order = result.rich.structure.states_a_vector * result.basis.size
        self._finish(surrogate, order)
        rom, norm = self._rom_of_order(order), surrogate.refined().response.norm
        self.converged = not tolerance or tolerance.is_met(result.error, norm, surrogate)
        if not self.converged:
            is_limited = r is not None and r < result.rich.structure.states_a_vector * result.rich.small.size
            cause = 'Raise r, or leave it out.' if is_limited else _NO_CLOSER
            tolerance.warn_missed(result.error, norm, surrogate, order, cause)
        return rom

    def _search(self, surrogate: Surrogate, r: int | None, goal: float | None) -> _Result:
        structure = structure_of(self.fom, self.mu)
        structure.check_order(r)
        rich = resolving_projection(structure, surrogate, self.mu, MARGIN * surrogate.error if goal is None else goal)
        sampled = surrogate.refined()
        size = rich.small.size if r is None else r // structure.states_a_vector
        with serial_blas():
            search = GalerkinSearch(rich.small, sampled.response, Budget.in_proportion(sampled, surrogate.work).flops)
            basis = search.for_size(size) if goal is None else search.for_error(goal, size)
            # In an ill-conditioned model, the matrices that are returned may differ from those of the search by more
            # than rounding suggests.
            result = _Result(rich, basis, search.is_dissipative)
            returned = PolynomialModel.of(result.projected(basis.size), None, rich.small.scale).first_order
            error = max(basis.error, sampled.response.distance(returned))
        return replace(result, basis=replace(basis, error=error))

    def _rom_of_order(self, order: int) -> LTIModel | SecondOrderModel:
        assert self._result is not None
        rich = self._result.rich
        projected = self._result.projected(order // rich.structure.states_a_vector)
        if not (self._result.is_dissipative or order < rich.structure.states_a_vector
                or is_stable(PolynomialModel.of(projected, None, rich.small.scale).first_order)):
            warn(f'The ROM of order {order} is unstable. A projection rules that out only for symmetric, positive '
                 'semidefinite mass, damping and stiffness, or for E = E^T >= 0 with A + A^T <= 0, and fom is of '
                 'neither kind. The ROMs of FLCUREReductor are always stable.')
        return like_the_full_model(rich.structure.rom(projected), self.fom)

    def _basis(self, name: str, order: int) -> VectorArray | None:
        assert self._result is not None
        rich = self._result.rich
        V = self._result.basis.V[:, :order // rich.structure.states_a_vector]
        return rich.structure.bases(rich.lift(np.array(V))).get(name)
