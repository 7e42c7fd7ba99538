"""The entries of a plainly written Matrix Market file, at the speed of SciPy's reader.

That reader stops at the first odd character of a line, so it takes `1.5D+03`, `1,5` and `1.5-100` for other numbers
without a word. Here it is handed only text that has none of those, and any other file is left to the slow reader.
"""

import io
from typing import TextIO

import numpy as np
import scipy
import scipy.io as spio
import scipy.sparse as sps

from pymor_flcure.files.text import check_ending

# Characters that are checked at once, few enough to stay in the processor's cache.
_CHUNK = 1 << 17

# Before this release, SciPy's reader is slower than ours.
_IS_FAST = np.lib.NumpyVersion(scipy.__version__) >= '1.12.0'

_EXPONENTS = bytes.maketrans(b'EDd\t', b'eee ')


def read_plain_entries(text: TextIO, name: str, shape: tuple[int, int], count: int,
                       sparse: bool) -> sps.coo_matrix | np.ndarray | None:
    """Return the `count` real entries as they are listed, or `None` if the rest of the text is in any doubt."""
    if not (_IS_FAST and count):
        return None
    header = f'coordinate real general\n{shape[0]} {shape[1]} {count}' if sparse else f'array real general\n{count} 1'
    stream = _CheckedStream(text, f'%%MatrixMarket matrix {header}\n'.encode())
    try:
        entries = spio.mmread(stream)
    except (ValueError, OverflowError):
        return None
    if stream.read(1) or not stream.is_plain or stream.numbers != count * (3 if sparse else 1):
        return None
    check_ending(stream.last_text, name)
    return entries


class _CheckedStream(io.RawIOBase):
    """A header, and then the text for as long as it is plain."""

    def __init__(self, text: TextIO, header: bytes) -> None:
        self._text, self._checked = text, io.BytesIO(header)
        self.is_plain, self.numbers, self.last_text = True, 0, ''

    def readable(self) -> bool:
        return True

    def read(self, size: int | None = -1) -> bytes:
        data = self._checked.read(size)
        if not data and self.is_plain and (lines := self._text.read(_CHUNK) + self._text.readline(_CHUNK)):
            self.last_text = lines[-1]
            # SciPy's reader can crash on a last line without its line break.
            self._checked = io.BytesIO(self._check(f'\n{lines}\n'.encode()))
            data = self._checked.read(size)
        return data

    def _check(self, chunk: bytes) -> bytes:
        """Count the numbers, and return the chunk with one kind of exponent, or nothing if it is not plain."""
        skeleton = chunk.translate(_EXPONENTS, b'0123456789+-')
        if b'D' in chunk or b'd' in chunk:
            chunk = chunk.translate(_EXPONENTS)
        codes, marks = np.frombuffer(chunk, np.uint8), np.frombuffer(skeleton, np.uint8)
        is_blank, is_exponent = codes <= ord(' '), codes > ord('9')
        is_sign = (codes == ord('-')) | (codes == ord('+'))
        self.numbers += int(np.count_nonzero(is_blank[:-1] > is_blank[1:]))

        is_point, is_e, ends_line = marks == ord('.'), marks == ord('e'), marks == ord('\n')
        self.is_plain = not (
            np.any(~(is_point | is_e | ends_line | (marks == ord(' '))))
            # A point and an exponent come once, in this order, and only in the last number of a line.
            or np.any(is_point[:-1] > (is_e | ends_line)[1:]) or np.any(is_e[:-1] > ends_line[1:])
            # A sign starts a number or its exponent, and neither ends one.
            or np.any(is_sign[1:] > (is_blank | is_exponent)[:-1])
            or np.any((is_sign | is_exponent)[:-1] & is_blank[1:])
        )
        return chunk[1:] if self.is_plain else b''
