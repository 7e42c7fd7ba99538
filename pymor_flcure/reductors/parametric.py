"""Frequency-limited reduction of parametric models."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

import numpy as np
from pymor.core.base import BasicObject
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ConcatenationOperator, LincombOperator, ProjectedOperator
from pymor.operators.interface import Operator
from pymor.parallel.dummy import dummy_pool
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_flcure.algorithms.realization.parametric import (
    GreedyTraining,
    SecondOrderTraining,
    is_second_order,
    project_operators,
)
from pymor_flcure.algorithms.realization.training import TrainingRecord, training_points
from pymor_flcure.aliases import Dims, ModelLike, MuLike
from pymor_flcure.band import Band, BandLike
from pymor_flcure.checks import as_lti, check_choice, check_count, check_tolerance, parse_mu
from pymor_flcure.diagnostics import warn
from pymor_flcure.reductors.base import make_rom, parse_dims, warn_of_initial_data


class FLParametricReductor(BasicObject):
    """Greedy frequency-limited reductor whose ROM keeps the parameters.

    It is the POD-greedy of B. Haasdonk and M. Ohlberger (2008), with frequency-limited Gramian factors as snapshots.

    Parameters
    ----------
    fom
        The parametric |LTIModel| or |SecondOrderModel|.
    band
        The :class:`~pymor_flcure.Band`.

    Attributes
    ----------
    report
        A record a training parameter, with `mu`, `error`, `relative_error` and `stable`.
    converged
        Whether the latest run met `rtol` at all training parameters.
    bases
        The projection bases, under `'V'` and `'W'`.

    Examples
    --------
    >>> from pymor_flcure.models.examples import parametric_convection_diffusion_example
    >>> fom = parametric_convection_diffusion_example(10)
    >>> reductor = FLParametricReductor(fom, band=(10, 100))
    >>> rom = reductor.reduce(fom.parameters.space(1, 2).sample_uniformly(3), rtol=1e-3)
    >>> rom.parameters == fom.parameters, reductor.converged
    (True, True)
    """

    def __init__(self, fom: ModelLike, band: BandLike) -> None:
        self.fom, self.band = as_lti(fom, 'fom'), Band(band)
        self.report: list[TrainingRecord] = []
        self.converged = False
        self.bases: dict[str, VectorArray] = {}
        self._states_a_vector = 1

    def reduce(self, training_parameters: Iterable[MuLike] | None = None, *, rtol: float | None = None,
               pool: WorkerPool | None = None, r: int | None = None,
               projection: Literal['galerkin', 'petrov-galerkin'] = 'galerkin', dims: Dims | None = None) -> LTIModel:
        """Grow one basis until the relative H2,Ω error is within `rtol` at all training parameters.

        Parameters
        ----------
        training_parameters
            A list of |parameter values|.
        rtol
            The bound on the relative H2,Ω error.
        pool
            A |WorkerPool| over which the training parameters' surrogates are spread.
        r
            The largest order.
        projection
            `'galerkin'` uses one basis for both sides, which keeps a dissipative model (`E` symmetric positive
            definite, `A + A^T` negative definite) stable at every parameter, and likewise a |SecondOrderModel| with
            symmetric positive definite matrices. `'petrov-galerkin'` uses two, which is often smaller but guarantees
            nothing.
        dims
            Instead of a new run, return the model on this many leading vectors of the latest one. Positions and
            velocities of a |SecondOrderModel| stay in pairs.

        Returns
        -------
        rom
            The reduced |LTIModel|, with the parameters of `fom`.
        """
        if dims is not None:
            order = parse_dims(dims, len(self.bases['V']) if self.bases else None)
            order -= order % self._states_a_vector
            W, V = self.bases['W'][:order], self.bases['V'][:order]
            return make_rom(self.fom, project_operators(self.fom, W, V))
        if rtol is None:
            raise TypeError('rtol is missing: give a bound on the relative error, as in rtol=1e-4.')
        check_tolerance('rtol', rtol)
        check_count('r', r)
        check_choice('projection', projection, ('galerkin', 'petrov-galerkin'))
        if pool is not None and not isinstance(pool, WorkerPool):
            raise TypeError(f'pool must be a pyMOR WorkerPool, got {type(pool).__name__}.')
        parameters = self._parse(training_parameters)

        with self.logger.block(f'Building the surrogates of {len(parameters)} parameters on {self.band} ...'):
            points = training_points(self.fom, self.band, parameters, rtol, dummy_pool if pool is None else pool)
        with self.logger.block('Growing the basis ...'):
            galerkin = projection == 'galerkin'
            in_pairs = galerkin and is_second_order(self.fom) and r != 1
            training = SecondOrderTraining if in_pairs else GreedyTraining
            trained = training(self.fom, self.band, points, rtol, galerkin).train(r or np.inf)
        self._states_a_vector = 2 if in_pairs else 1
        operators = project_operators(self.fom, trained.W, trained.V)
        self.bases, self.report = {'V': trained.V, 'W': trained.W}, trained.records
        self.converged = bool(trained.errors.max() <= rtol)
        self._warn(rtol, operators)
        return make_rom(self.fom, operators)

    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Map reduced states to those of the full model."""
        if not self.bases or u.dim > len(self.bases['V']):
            raise ValueError(f'u has dimension {u.dim}, which fits no model of the latest run. Call reduce first.')
        return self.bases['V'][:u.dim].lincomb(u.to_numpy())

    def _parse(self, values: Iterable[MuLike] | None) -> list[Mu]:
        if values is None or not np.iterable(values) or hasattr(values, 'keys'):
            raise TypeError(f'training_parameters must be a list of parameter values, got {values!r}.')
        parameters = [parse_mu(self.fom, mu, 'Each of training_parameters') for mu in values]
        if not parameters:
            raise ValueError('training_parameters is empty: give at least one parameter value.')
        return parameters

    def _warn(self, rtol: float, operators: dict[str, Operator]) -> None:
        if not self.converged:
            worst = max(self.report, key=lambda record: record.relative_error)
            warn(f'The tolerance was not reached: the relative H2,Ω error at {worst.mu} is {worst.relative_error:.3e}, '
                 f'where {rtol:.3e} is allowed. Raise r or rtol.')
        if unstable := [record.mu for record in self.report if not record.stable]:
            warn(f'The ROM is unstable at {len(unstable)} of {len(self.report)} training parameters, such as '
                 f"{unstable[0]}. Only projection='galerkin' on a dissipative model or a damped structure rules "
                 "that out.")
        if large := [name for name, op in operators.items() if _is_large(op)]:
            warn(f"The model's {', '.join(large)} is not affine in the parameters, so evaluating the ROM still costs "
                 'as much as assembling the full model. Write it as a LincombOperator.')
        warn_of_initial_data(self.fom)


def _is_large(op: Operator) -> bool:
    if isinstance(op, LincombOperator | ConcatenationOperator):
        return any(map(_is_large, op.operators))
    return isinstance(op, ProjectedOperator)
