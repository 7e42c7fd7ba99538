"""The public loader."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_flcure.checks import check_tolerance
from pymor_flcure.files.interpret import interpret
from pymor_flcure.files.market import members, read_market
from pymor_flcure.files.mat4 import is_mat4, read_mat4
from pymor_flcure.files.mat5 import read_mat5
from pymor_flcure.files.mat73 import read_mat73
from pymor_flcure.files.npz import read_npz
from pymor_flcure.files.octave import is_octave_text, read_octave_text
from pymor_flcure.files.variables import Variable, damaged

_HDF5 = b'\x89HDF\r\n\x1a\n'


def load_model(path: str | os.PathLike[str], *, max_bytes: float = 4e9) -> LTIModel | SecondOrderModel:
    """Load a model from a MATLAB or Octave file, a NumPy archive or a set of Matrix Market files.

    The matrices are `A`, `B` and optionally `C`, `D`, `E`. A second-order model has `M`, `K`, `B`, its damping in
    `D` or `E`, and `C` or `Cp` and `Cv`. Names may be in either case, and the matrices may be inside a struct.

    Parameters
    ----------
    path
        The file. For Matrix Market: any file of the set, their common stem, or their folder.
    max_bytes
        The largest size of one matrix in memory. A larger one is refused before it is read.

    Returns
    -------
    model
        An |LTIModel| or a |SecondOrderModel|, in double precision.

    Examples
    --------
    >>> import numpy as np
    >>> np.savez('lag.npz', A=-np.eye(2), B=np.ones((2, 1)), C=np.ones((1, 2)))
    >>> load_model('lag.npz').order
    2
    """
    check_tolerance('max_bytes', max_bytes)
    path = Path(path).expanduser()
    try:
        return interpret(list(_reader(path)(path, max_bytes)), path.stem or 'model', max_bytes)
    except ValueError as error:
        raise ValueError(f'{path}: {error}') from None


def source_files(path: str | os.PathLike[str]) -> list[Path]:
    """Return every file that :func:`load_model` may read for this path."""
    path = Path(path).expanduser()
    return [path, *members(path)]


def _reader(path: Path) -> Callable[[Path, float], Iterator[Variable]]:
    """Tell the format by the content, since extensions are often wrong."""
    start = b''
    if path.is_file():
        with path.open('rb') as file:
            start = file.read(520)
    if _HDF5 in (start[:8], start[512:]) or start.startswith(b'MATLAB 7.3'):
        return read_mat73
    if start.startswith(b'MATLAB') or start[124:128] in (b'\0\1IM', b'\1\0MI'):
        return read_mat5
    if start.startswith(b'PK'):
        return read_npz
    if is_mat4(start):
        return read_mat4
    if start and is_octave_text(path):
        return read_octave_text
    if members(path):
        return read_market
    if not path.exists():
        raise FileNotFoundError(f'{path} does not exist, and no Matrix Market files start with that name.')
    if path.is_file() and len(start) < 8:
        raise damaged('it is empty' if not start else 'it has no header')
    raise ValueError('The format is not supported. Use a .mat file (in MATLAB or Octave, save with -v7), an .npz '
                     'archive, or Matrix Market files named like model.A, model.B or A.mtx, B.mtx.')
