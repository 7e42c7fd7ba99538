"""Frequency bands."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np


@dataclass(frozen=True, init=False, repr=False)
class Band:
    """A union of closed intervals of angular frequency, in rad/s.

    The mirror image at negative frequencies is always included. Intervals that overlap or touch are merged.

    Parameters
    ----------
    lo
        The lower edge, which may be 0. Without `hi`: a pair `(lo, hi)`, a list of pairs or a :class:`Band`.
    hi
        The upper edge, which may be infinite.

    Attributes
    ----------
    intervals
        The disjoint pairs `(lo, hi)`, in rising order.

    Examples
    --------
    >>> Band(10, 15)
    Band(10.0, 15.0)
    >>> Band([(0, 2), (1, 3), (8, 9)]).intervals
    ((0.0, 3.0), (8.0, 9.0))
    """

    intervals: tuple[tuple[float, float], ...]

    def __init__(self, lo: float | BandLike, hi: float | None = None) -> None:
        merged: list[tuple[float, float]] = []
        for a, b in sorted(_parse(lo if hi is None else (lo, hi))):
            if merged and a <= merged[-1][1]:
                merged[-1] = (merged[-1][0], max(b, merged[-1][1]))
            else:
                merged.append((a, b))
        object.__setattr__(self, 'intervals', tuple(merged))

    @classmethod
    def from_hz(cls, lo: float | BandLike, hi: float | None = None) -> Band:
        """Create a band from frequencies in Hz, given as for the constructor.

        Examples
        --------
        >>> print(Band.from_hz(0, 50))
        [0, 314.1592654] rad/s
        """
        return cls([(2 * math.pi * a, 2 * math.pi * b) for a, b in cls(lo, hi)])

    @property
    def lo(self) -> float:
        """The lowest frequency."""
        return self.intervals[0][0]

    @property
    def hi(self) -> float:
        """The highest frequency."""
        return self.intervals[-1][1]

    @property
    def bounded(self) -> bool:
        """Whether the highest frequency is finite."""
        return self.hi < math.inf

    def __iter__(self) -> Iterator[tuple[float, float]]:
        return iter(self.intervals)

    def __repr__(self) -> str:
        return f'Band{self.intervals[0]}' if len(self.intervals) == 1 else f'Band({list(self.intervals)})'

    def __str__(self) -> str:
        return ', '.join(f'[{a:.10g}, {b:.10g}]' for a, b in self) + ' rad/s'


# A band, a pair `(lo, hi)`, or a list of pairs and bands.
BandLike: TypeAlias = Band | Sequence[float] | Sequence[Band | Sequence[float]] | np.ndarray


def _parse(band: Any) -> list[tuple[float, float]]:
    usage = f'band must be a pair (lo, hi) of real numbers in rad/s, or a list of such pairs, got {band!r}.'
    try:
        edges = np.array([list(item) if isinstance(item, Band) else item for item in band])
    except TypeError:
        raise TypeError(usage) from None
    except ValueError:
        raise ValueError(usage) from None
    if edges.dtype.kind not in 'iuf':
        raise TypeError(usage)
    if edges.size == 0 or edges.shape[-1] != 2:
        raise ValueError(usage)
    pairs = [(float(a), float(b)) for a, b in edges.reshape(-1, 2)]
    for a, b in pairs:
        if not 0 <= a < b:
            raise ValueError(f'band needs 0 <= lo < hi, got ({a}, {b}). Negative frequencies are included by symmetry.')
    return pairs


WHOLE_AXIS = Band(0, math.inf)


def nearest_frequency(band: Band, omega: np.ndarray) -> np.ndarray:
    """Return the points of the band that are closest to `abs(omega)`."""
    omega = np.abs(omega)
    clipped = np.array([np.clip(omega, a, b) for a, b in band])
    return clipped[np.abs(clipped - omega).argmin(axis=0), np.arange(len(omega))]


def distance(band: Band, poles: np.ndarray) -> np.ndarray:
    """Return the distances from points of the complex plane to the band."""
    return np.hypot(poles.real, np.abs(poles.imag) - nearest_frequency(band, poles.imag))


def gaps(band: Band) -> Band:
    """Return the bounded complement of an unbounded band that is not the whole axis."""
    edges = [0., *(edge for interval in band for edge in interval)]
    return Band([(a, b) for a, b in zip(edges[:-1:2], edges[1::2], strict=True) if a < b])
