"""Models without a real pencil, against the methods that need only values of the response."""

import json
import warnings
from functools import partial
from importlib.resources import files

import numpy as np
import oracle
from pymor.core.logger import set_log_levels
from pymor.models.transfer_function import TransferFunction
from pymor.reductors.h2 import TFIRKAReductor
from pymor.reductors.loewner import LoewnerReductor

from benchmarks.methods import aaa_on, chebyshev_points, first_that_fits, vector_fitting_on
from pymor_flcure import FLCUREReductor, load_model

MODES = np.array([1.3, 2.1, 3.4, 5.2, 7.7, 14.])

# label: the response, the band, rtol
FUNCTIONS = {
    'exp(−s) / (0.1 s + 1)': (lambda s: np.exp(-s) / (0.1 * s + 1), (0, 20), 1e-4),
    'exp(−√s)': (lambda s: np.exp(-np.sqrt(s + 0j)), (0.1, 100), 1e-4),
    '1 / (s + 1 + 0.9 exp(−2s))': (lambda s: 1 / (s + 1 + 0.9 * np.exp(-2 * s)), (0, 10), 1e-4),
    'six modes, loss factor 0.02': (lambda s: np.sum(1 / (s**2 + MODES**2 * (1 + 0.02j * np.sign(s.imag)))),
                                    (1, 10), 1e-3),
}
# Files that scikit-rf ships, with rtol. The first two are measured, and the others simulated.
FILES = {'ring slot measured.s1p': 5e-2, 'ro,1.s1p': 1e-2, 'ring slot.s2p': 1e-4, 'ntwk1.s2p': 1e-4}
SAMPLES, MAX_ORDER = 60, 40


class Counted:
    """A response as pyMOR's transfer function, with the points at which it was evaluated."""

    def __init__(self, function):
        self.points = set()

        def value(s):
            self.points.add(complex(s.real, abs(s.imag)))
            return np.array([[function(s)]])

        def derivative(s):
            step = 1e-5 * abs(s)
            return np.array([[function(s + step) - function(s - step)]]) / (2 * step)

        self.model = TransferFunction(1, 1, value, derivative)


def loewner_on(omega, H, rtol):
    reductor = LoewnerReductor(1j * omega / omega.max(), H)

    def fit(order):
        rom = reductor.reduce(r=order, tol=0)
        return rom.with_(A=rom.A * omega.max(), B=rom.B * omega.max())

    return first_that_fits(fit, range(1, MAX_ORDER), omega, H, rtol)


def fitted_to_samples(omega, H, rtol):
    return {'pyMOR Loewner': loewner_on(omega, H, rtol), 'pyMOR AAA': aaa_on(omega, H, rtol),
            'vector fitting': vector_fitting_on(omega, H, rtol, range(1, MAX_ORDER // 2), constant=True)}


def described(rom, error, evaluations):
    return {'order': rom.order, 'error': error(rom), 'stable': oracle.is_stable(rom), 'evaluations': evaluations}


def of_a_function(function, band, rtol):
    truth, ours, theirs = oracle.Formula(function), Counted(function), Counted(function)
    error, omega = partial(oracle.relative_error, truth, band=band), chebyshev_points(band, SAMPLES)
    rom = FLCUREReductor(ours.model, band).reduce(rtol=rtol)
    interpolant = TFIRKAReductor(theirs.model).reduce(rom.order)
    fits = fitted_to_samples(omega, truth(omega), rtol)
    return {'FLCURE': described(rom, error, len(ours.points)),
            'pyMOR TF-IRKA': described(interpolant, error, len(theirs.points)),
            **{name: described(fit, error, SAMPLES) for name, fit in fits.items()}}


def of_a_file(name, rtol):
    data = load_model(files('skrf.data') / name)
    roms = {'FLCURE': FLCUREReductor(data, data.w[[0, -1]]).reduce(rtol=rtol),
            **fitted_to_samples(data.w, data.H, rtol)}
    return {method: described(rom, partial(oracle.error_on_samples, data), len(data.w)) for method, rom in roms.items()}


if __name__ == '__main__':
    warnings.simplefilter('ignore')
    set_log_levels({'pymor': 'ERROR'})
    print(json.dumps([*([f'{label} on {case[1]}', case[2], of_a_function(*case)] for label, case in FUNCTIONS.items()),
                      *([f'`{name}`', rtol, of_a_file(name, rtol)] for name, rtol in FILES.items())]))
