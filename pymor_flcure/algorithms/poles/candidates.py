"""The verdict on a set of shifts. Only the exact cascade fit, measured on other nodes, decides whether it counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymor_flcure.algorithms.cascade.fit import CascadeFit
from pymor_flcure.algorithms.poles.budget import Budget, cascade_fit_cost
from pymor_flcure.algorithms.sampling.response import BandResponse
from pymor_flcure.algorithms.sampling.shifts import Shift, total_order


@dataclass(frozen=True)
class Candidate:
    """Shifts, with the true error and the H2 norm of the ROM that the cascade makes of them."""

    shifts: list[Shift]
    error: float
    norm: float

    @classmethod
    def verified(cls, response: BandResponse, shifts: list[Shift], budget: Budget) -> Candidate:
        """Fit the response by these shifts, and measure the result."""
        fit = CascadeFit.by(response, shifts)
        budget.spend(cascade_fit_cost(fit))
        C = fit.output_matrix()
        return cls(shifts, fit.error_of(C), float(np.linalg.norm(C)))

    @property
    def order(self) -> int:
        """The number of states."""
        return total_order(self.shifts)
