"""Parametric reduction, checked by direct solves at parameters that the training did not see."""

import json
import time

import numpy as np
import oracle
from pymor.core.logger import set_log_levels
from pymor.models.examples import heat_equation_1d_example
from pymor.tools.random import new_rng
from structures import parametric_string, striped_model

from pymor_flcure import FLParametricReductor
from pymor_flcure.models.examples import parametric_convection_diffusion_example

# label: the model, the ranges, the points an axis or `None` for the reductor's own choice, the band, the projection
CASES = {
    'heat equation': (lambda: heat_equation_1d_example().to_lti(), {'diffusion': (0.1, 1)}, 8, (1, 100), 'galerkin'),
    'convection-diffusion': (lambda: parametric_convection_diffusion_example(225),
                             {'diffusion': (0.5, 2), 'velocity': (0, 20)}, 4, (10, 300), 'galerkin'),
    'four stripes, grid': (lambda: striped_model(60, 4, False), {'k': (0.5, 2)}, 3, (1, 100), 'galerkin'),
    'four stripes, space': (lambda: striped_model(60, 4, False), {'k': (0.5, 2)}, None, (1, 100), 'galerkin'),
    'string, space, structured': (parametric_string, {'damping': (1, 10)}, None, (0.1, 2), 'structured'),
}
RTOL, UNSEEN = 1e-4, 4


def measure():
    results = {}
    for label, (build, ranges, points, band, projection) in CASES.items():
        fom = build()
        space, reductor, start = fom.parameters.space(ranges), FLParametricReductor(fom, band), time.process_time()
        rom = reductor.reduce(space.sample_uniformly(points) if points else space, rtol=RTOL, projection=projection)
        seconds = time.process_time() - start
        with new_rng(0):
            unseen = space.sample_randomly(UNSEEN)
        x, w = np.polynomial.legendre.leggauss(16)
        omega = band[0] * (band[1] / band[0])**((x + 1) / 2)
        weights, errors, times = np.sqrt(w * omega)[:, None, None], [], np.zeros(2)
        for mu in unseen:
            responses = []
            for i, model in enumerate((fom, rom)):
                start = time.process_time()
                responses.append(weights * model.transfer_function.freq_resp(omega, mu=mu))
                times[i] += time.process_time() - start
            errors.append(np.linalg.norm(responses[0] - responses[1]) / np.linalg.norm(responses[0]))
        results[label] = {'n': fom.order, 'band': band, 'training': len(reductor.report), 'order': rom.order,
                          'worst': max(record.relative_error for record in reductor.report), 'unseen': max(errors),
                          'stable': all(oracle.is_stable(rom, mu) for mu in unseen), 'seconds': seconds,
                          'speedup': times[0] / times[1]}
    return results


if __name__ == '__main__':
    set_log_levels({'pymor': 'ERROR'})
    print(json.dumps(measure()))
