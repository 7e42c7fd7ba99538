"""Keep an optimised model moderate outside the band.

An unguarded optimiser buys small gains on the band with enormous gain elsewhere. The guard acts on the pole search
alone; the output matrix stays the exact fit.
"""

import numpy as np

from pymor_flcure.algorithms.poles.variable_projection import Samples
from pymor_flcure.algorithms.sampling.response import BandResponse
from pymor_flcure.band import Band, distance

# The ROM's H2 norm may be this many times the floor of the full model's, which itself can be several times too low.
ALLOWANCE = 25

# Points on the real axis for that floor. The bound varies slowly, so a few to a decade are enough.
_FLOOR_POINTS = 24

# A point is near an unstable pole if it is closer to it than this share of its distance from the imaginary axis.
_NEAR_A_POLE = 0.7

# The points of the penalty recede from each edge by this factor, from a quarter of the narrowest feature of the band
# to this many times the edge.
_RECEDING = 2.5
_FARTHEST_PENALTY = 1e5


def norm_floor(response: BandResponse) -> float:
    """Return a lower bound for the H2 norm of a stable full model, without computing that norm.

    The norm is at least that on the band, and at least `sqrt(2 s) |H(s)|` for any `s > 0`. Points near an unstable
    pole, which in a surrogate is mostly spurious, are left out.
    """
    poles, on_the_band = response.poles, response.dynamic_norm
    sizes = np.abs(poles[poles != 0])
    if len(sizes) == 0:
        return on_the_band
    s = np.geomspace(sizes.min(), sizes.max(), _FLOOR_POINTS)
    s = s[np.abs(s[:, None] - poles).min(axis=1) > _NEAR_A_POLE * s]
    bounds = np.sqrt(2 * s) * np.linalg.norm(response.at(s + 0j, refine=False), axis=(1, 2))
    return float(bounds[np.isfinite(bounds)].max(initial=on_the_band))


def penalized(samples: Samples, band: Band, weight: float) -> Samples:
    """Add zeros outside the band, so that `weight` times the model's H2 norm there counts as error."""
    s, weights = _outside_rule(band)
    return Samples(np.append(samples.s, s), np.append(samples.root, weight * np.sqrt(weights)),
                   np.pad(samples.values, ((0, len(s)), (0, 0), (0, 0))))


def _outside_rule(band: Band) -> tuple[np.ndarray, np.ndarray]:
    """Return points and weights that roughly integrate over the rest of the axis.

    They lie off the axis by half their distance from the band, where any stable model is smooth enough for so few.
    """
    points, weights = [np.zeros(0, dtype=complex)], [np.zeros(0)]
    edges = [0., *(edge for interval in band for edge in interval), np.inf]
    narrowest = min(hi - lo for lo, hi in band)
    for lo, hi in zip(edges[::2], edges[1::2], strict=True):
        for edge, outwards in ((lo, 1), (hi, -1)):
            if lo < hi and 0 < edge < np.inf:
                reach = min(hi if lo == 0 else (hi - lo) / 2, _FARTHEST_PENALTY * edge)  # two edges share their gap
                nearest = min(reach, edge, narrowest) / 4
                offsets = reach / _RECEDING**np.arange(np.ceil(np.log(reach / nearest) / np.log(_RECEDING)) + 1)
                points.append(1j * (edge + outwards * offsets) + offsets / 2)
                weights.append(offsets / np.pi)
    return np.concatenate(points), np.concatenate(weights)


def least_decay(band: Band, sigma: np.ndarray, share: float) -> np.ndarray:
    """Return the least real parts of shifts: this share of their distance from the band, where no sample sees them."""
    return share * distance(band, 1j * sigma.imag)
