"""The random campaign: `python tests/campaign.py COUNT [FIRST_SEED]`. It prints each failure, and a summary.

A case fails if it is refused, gets any warning, misses its tolerance, is unstable, or is far slower than its peers.
Only the warning that the ROM may mislead off the band is allowed, and those cases are counted.
"""

import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import conftest  # noqa: F401, I001 (limits the threads before NumPy is loaded)
import numpy as np
import oracle
from structures import structured_case
from support import SMALL, default

from pymor_flcure import FLCUREReductor

# Relative to the median time of the cases of the same structure.
FAR_SLOWER = 100


class Outcome(NamedTuple):
    seed: int
    structure: str
    description: str
    seconds: float
    failure: str | None
    may_mislead: bool


def run_case(seed):
    case, rng = structured_case(seed), np.random.default_rng([seed, 1])
    rtol, as_large, version = 10.**-rng.integers(1, 8), rng.random() < 0.5, str(rng.choice(['V', 'V', 'W']))
    description = f'{case.kind}, order {case.fom.order}, band {case.band}, rtol {rtol:g}, {version} type'
    start = time.process_time()
    with default(SMALL, 0 if as_large else 400), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        try:
            rom, failure = FLCUREReductor(case.fom, case.band, version=version).reduce(rtol=rtol), None
        except Exception as error:
            rom, failure = None, f'refused: {error!r}'
    seconds = time.process_time() - start
    others = [warning for warning in caught if 'may mislead' not in str(warning.message)]
    if failure is None:
        failure = f'warned: {others[0].message}' if others else check(case, rom, rtol)
    return Outcome(seed, case.kind.split(',')[0], description + ', as a large model' * as_large, seconds, failure,
                   len(others) < len(caught))


def check(case, rom, rtol):
    if not oracle.is_stable(rom):
        return 'unstable'
    norm = oracle.norm(case.exact, case.band, rtol=1e-4)
    error = oracle.error(case.exact, rom, case.band, rtol=1e-3, atol=1e-2 * rtol * norm)
    return f'missed in silence: {error / norm:.3e}' if error > rtol * norm else None


def main(count, first=0):
    outcomes = []
    with ProcessPoolExecutor() as pool:
        for outcome in pool.map(run_case, range(first, first + count), chunksize=4):
            outcomes.append(outcome)
            if outcome.failure:
                print(f'{outcome.seed}: {outcome.description}: {outcome.failure}', flush=True)
    failures = Counter(outcome.failure.split(':')[0] for outcome in outcomes if outcome.failure)
    for structure in dict.fromkeys(outcome.structure for outcome in outcomes):
        peers = [outcome for outcome in outcomes if outcome.structure == structure]
        seconds = [outcome.seconds for outcome in peers]
        print(f'{structure}: {len(peers)} cases, median {np.median(seconds):.2f} s, longest {max(seconds):.1f} s, '
              f'{sum(outcome.may_mislead for outcome in peers)} warned of as misleading off the band')
        for outcome in peers:
            if outcome.seconds > FAR_SLOWER * np.median(seconds):
                failures['slow'] += 1
                print(f'{outcome.seed}: {outcome.description}: slow: {outcome.seconds:.1f} s')
    print(f'{count} cases; failures: {dict(failures) or "none"}')
    return bool(failures)


if __name__ == '__main__':
    sys.exit(main(*map(int, sys.argv[1:])))
