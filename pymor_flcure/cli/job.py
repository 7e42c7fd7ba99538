"""One reduction by any method, to a tolerance or an order, with the facts about its result."""

from __future__ import annotations

import time
import warnings
from dataclasses import asdict, dataclass
from typing import Any

from pymor.models.iosys import LTIModel

from pymor_flcure.algorithms.norms import fl_h2_error, peak_gain
from pymor_flcure.algorithms.sampling.dense import DenseModel
from pymor_flcure.algorithms.sampling.stability import is_stable
from pymor_flcure.algorithms.surrogate.sharing import finest_surrogate
from pymor_flcure.band import Band
from pymor_flcure.checks import as_lti, check_choice, check_count, parse_mu
from pymor_flcure.reductors.bt import FLBTReductor
from pymor_flcure.reductors.cure import FLCUREReductor
from pymor_flcure.reductors.irka import FLIRKAReductor
from pymor_flcure.reductors.pork import FLPORKReductor
from pymor_flcure.reductors.tolerance import Tolerance
from pymor_flcure.reductors.uniform_tolerance import UniformTolerance

METHODS = {'flcure': FLCUREReductor, 'flpork': FLPORKReductor, 'flbt': FLBTReductor, 'flirka': FLIRKAReductor}


@dataclass(frozen=True)
class Result:
    """A ROM, the reductor that made it, and the report as plain data."""

    rom: LTIModel
    reductor: Any
    report: dict[str, Any]


class Job:
    """Checked settings, so that a mistake shows before a large file is read."""

    def __init__(self, band: Band, method: str, order: int | None, tolerance: Tolerance,
                 uniform: UniformTolerance | None = None, match_dc: bool = False, keep_unstable: bool = False) -> None:
        self.method = 'fl' + method.lower().removeprefix('fl')
        check_choice('--method', self.method if self.method in METHODS else method, tuple(METHODS))
        check_count('--order', order)
        self.band, self.order, self.tolerance, self.uniform = band, order, tolerance, uniform or UniformTolerance()
        self.to_keep = {'match_dc': match_dc, 'keep_unstable': keep_unstable}
        if not (order or self.tolerance or self.uniform):
            raise ValueError('Say when to stop: give --rtol, --atol, --tol, --pointwise or --order, as in --rtol 1e-6.')
        for option, value in {**self.to_keep, **asdict(self.uniform)}.items():
            methods = ('flcure', 'flbt') if option == 'tol' else ('flcure',)
            if value and self.method not in methods:
                raise ValueError(f'--{option.replace("_", "-")} needs --method {" or ".join(methods)}.')

    def run(self, fom: Any) -> Result:
        """Reduce the model."""
        start, fom = time.perf_counter(), as_lti(fom)
        reductor, rom = self._reduce(fom)
        seconds = time.perf_counter() - start
        surrogate = finest_surrogate(fom, self.band, parse_mu(fom, None))
        peak = peak_gain(((1., fom), (-1., rom)), self.band, None).gain
        if isinstance(reductor, FLCUREReductor):
            error, norm, met = reductor.history[-1].error, reductor._reference_norm, reductor.converged
        else:
            error, norm = fl_h2_error(fom, rom, self.band), surrogate.refined().response.norm
            met = not self.tolerance or self.tolerance.is_met(error, norm, surrogate)
            if not met and not isinstance(reductor, FLBTReductor):
                self.tolerance.warn_missed(error, norm, surrogate, rom.order, 'Raise --order, or use --method flcure.')
            met = met and peak <= (self.uniform.tol or peak)
        return Result(rom, reductor, {
            'model': fom.name, 'method': self.method, 'full_order': fom.order, 'inputs': fom.dim_input,
            'outputs': fom.dim_output, 'band': [list(interval) for interval in self.band], **asdict(self.tolerance),
            **asdict(self.uniform), **self.to_keep, 'order': rom.order, 'norm': norm, 'error': error,
            'relative_error': error / norm if norm else 0., 'peak_error': peak, 'stable': is_stable(DenseModel.of(rom)),
            'converged': bool(met), 'factorizations': len(surrogate.pencil.solver.shifts), 'seconds': seconds})

    def _reduce(self, fom: LTIModel) -> tuple[Any, LTIModel]:
        if self.method == 'flcure':
            cure = FLCUREReductor(fom, self.band, match_dc=self.to_keep['match_dc'],
                                  keep_unstable=self.to_keep['keep_unstable'])
            return cure, cure.reduce(self.order, **asdict(self.tolerance), **asdict(self.uniform))
        reductor = METHODS[self.method](fom, self.band)
        if isinstance(reductor, FLBTReductor):
            return reductor, reductor.reduce(self.order, self.uniform.tol, **asdict(self.tolerance))
        return reductor, reductor.reduce(self._sufficient_order(fom) if self.tolerance else self.order)

    def _sufficient_order(self, fom: LTIModel) -> int:
        """FLPORK and FLIRKA take only an order, so try them upwards from the one that FLCURE needs."""
        with warnings.catch_warnings():
            warnings.simplefilter('ignore')  # the final run repeats those that concern its result
            cure = FLCUREReductor(fom, self.band)
            first = cure.reduce(self.order, rtol=self.tolerance.rtol, atol=self.tolerance.atol).order
            goal = self.tolerance.prepare(finest_surrogate(fom, self.band, cure.mu))[1]
            errors = {}
            for order in range(first, 1 + min(self.order or fom.order + first, 2 * first + 8), 1 + first // 10):
                errors[order] = fl_h2_error(fom, METHODS[self.method](fom, self.band).reduce(order), self.band)
                if errors[order] <= goal or not cure.converged:
                    break
        return min(errors, key=errors.__getitem__)
