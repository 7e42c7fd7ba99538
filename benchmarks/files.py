"""Reading Matrix Market files, as ratios to SciPy's reader."""

import json
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io as spio
import scipy.sparse as sps

from pymor_flcure import load_model

ORDER, ENTRIES, REPEATS = 200_000, 2_000_000, 7


def cost(read):
    """Return the least CPU time, and the peak memory."""
    seconds = []
    for _ in range(REPEATS):
        start = time.process_time()
        read()
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(seconds), peak])


def measure(folder):
    rng = np.random.default_rng(0)
    sparse = sps.csc_matrix((rng.normal(size=ENTRIES), rng.integers(ORDER, size=(2, ENTRIES))), (ORDER, ORDER))
    cases = {'sparse': (sparse, 'general'), 'sparse, symmetric': (sparse + sparse.T, 'symmetric'),
             'dense': (rng.normal(size=2 * [int(ENTRIES**0.5)]), 'general')}
    for label, (A, symmetry) in cases.items():
        spio.mmwrite(folder / 'A.mtx', A, symmetry=symmetry)
        spio.mmwrite(folder / 'B.mtx', sps.eye(A.shape[0], 1))
        spio.mmwrite(folder / 'C.mtx', sps.eye(1, A.shape[0]))
        ratios = cost(partial(load_model, folder)) / cost(partial(spio.mmread, folder / 'A.mtx'))
        yield label, dict(zip(('seconds', 'bytes'), ratios, strict=True))


if __name__ == '__main__':
    with tempfile.TemporaryDirectory() as name:
        print(json.dumps(dict(measure(Path(name)))))
