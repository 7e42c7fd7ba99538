"""The full model's responses at the training parameters, and a ROM's errors against them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu

from pymor_flcure.algorithms.sampling.dense import DenseModel
from pymor_flcure.algorithms.sampling.response import BandResponse
from pymor_flcure.algorithms.sampling.stability import is_stable
from pymor_flcure.algorithms.surrogate.sharing import new_surrogate
from pymor_flcure.band import Band


class TrainingRecord(NamedTuple):
    """The ROM at one training parameter: its absolute and relative H2,Ω error, and whether it is stable."""

    mu: Mu
    error: float
    relative_error: float
    stable: bool


@dataclass(frozen=True)
class TrainingPoint:
    """The full model's response at one parameter, with its estimated error. It is small, whatever the order."""

    mu: Mu
    response: BandResponse
    uncertainty: float

    def measure(self, operators: dict[str, Operator]) -> TrainingRecord:
        """Return the record of the ROM with these operators."""
        A, B, C, E = (to_matrix(operators[name], 'dense', self.mu) for name in 'ABCE')
        rom = DenseModel(A, B, C, E, self.response.scale)
        error, norm = self.response.distance(rom), self.response.norm
        return TrainingRecord(self.mu, error, error / norm if norm else 0., is_stable(rom))

    def worst_case(self, record: TrainingRecord) -> float:
        """Return the record's relative error, with the response's own on top."""
        return (record.error + self.uncertainty) / self.response.norm if self.response.norm else 0.


def training_points(fom: LTIModel, band: Band, parameters: list[Mu], rtol: float,
                    pool: WorkerPool) -> list[TrainingPoint]:
    """Build the surrogate of each parameter on the pool. Operators travel, since models fail plain pickling."""
    operators = {name: getattr(fom, name) for name in ('A', 'B', 'C', 'D', 'E', 'shifted_system_solver')}
    return pool.map(_training_point, parameters, operators=operators, band=band, rtol=rtol)


def _training_point(mu: Mu, operators: dict[str, Operator], band: Band, rtol: float) -> TrainingPoint:
    surrogate = new_surrogate(LTIModel(**operators), band, mu)
    sampled = surrogate.for_rtol(rtol)
    # Only the matrices travel back, without the samples and the Schur form.
    model, response = sampled.matrices, sampled.response
    bare = DenseModel(model.A, model.B, model.C, model.E, model.scale)
    return TrainingPoint(mu, BandResponse(bare, band, response.D, response.vanishes), surrogate.error)
