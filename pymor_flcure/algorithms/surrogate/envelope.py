"""What is known of the full model off the band: how high its gain gets, and how slowly it decays.

A small model shows both exactly. Of a large one, the surrogate knows only what its last step has left in place. That
includes the true resonances next to the band, which may be higher than anything on it. Whatever it has missed can only
be higher or slower still, so a ROM that keeps to the known part keeps to the whole.
"""

from __future__ import annotations

import math

import numpy as np

from pymor_flcure.algorithms.sampling.gains import largest_gains, revealing_frequencies
from pymor_flcure.algorithms.sampling.response import BandResponse, Transfer
from pymor_flcure.algorithms.sampling.stability import SPLIT, UNDAMPED
from pymor_flcure.algorithms.surrogate.direct import solve_directly
from pymor_flcure.band import nearest_frequency
from pymor_flcure.solvers.pencil import Pencil
from pymor_flcure.solvers.shifted import ShiftIsAPole

# A pole or a value is known if the last step has changed it by less than this share of its decay or its size.
_SETTLED = 0.03

# A pole this far above the typical frequency may be a rounded infinite one, whose real part means nothing.
_FAR = 1e3

# A gain that grows by this factor over a decade above all poles grows for ever.
_IMPROPER = 5


class Envelope:
    """Bounds that the full model is known to reach.

    Parameters
    ----------
    response, earlier
        The surrogate's response, and its model of a step before. Without that, only the band is known.
    pencil
        The full model, to ask at single frequencies; `None` if the response is exact.

    Attributes
    ----------
    is_marginal
        Whether it has a pole on the imaginary axis.
    slowest_decay
        The full model has a pole that decays no faster. It is 0 unless the model seems stable.
    peak
        The full model's gain is this high at some frequency. It is infinite unless the model seems stable.
    """

    def __init__(self, response: BandResponse, earlier: Transfer | None, pencil: Pencil | None) -> None:
        self._pencil, self._D = pencil, response.D
        self._has_looked = False
        poles = response.poles[(np.abs(response.poles) < _FAR * response.scale) | (response.poles.real < 0)]
        known = poles if pencil is None else _known_poles(response, poles, earlier)
        is_at_zero = np.abs(known) <= SPLIT * response.scale
        self.is_marginal = bool(np.any(is_at_zero | (np.abs(known.real) <= UNDAMPED * np.abs(known))))
        if self.is_marginal or np.any(known.real > 0):
            self.slowest_decay, self.peak = 0., math.inf
            return
        # Poles that are not yet known, such as the slow ones of diffusion far below the band, are the best guess.
        decays = -(known if len(known) else poles[poles.real < 0]).real
        self.slowest_decay = float(decays.min()) if len(decays) else 0.
        self.peak = self._known_peak(response, known, earlier)
        if response.static_gain is not None:
            self._reach(response.static_gain)

    @classmethod
    def unlimited(cls) -> Envelope:
        """Return the envelope that allows anything."""
        envelope = cls.__new__(cls)
        envelope._pencil, envelope.is_marginal, envelope.slowest_decay, envelope.peak = None, False, 0., math.inf
        return envelope

    def _reach(self, H: np.ndarray) -> None:
        """Take note of a value of the full model, without its feedthrough."""
        self.peak = max(self.peak, float(np.linalg.norm(H + self._D, 2)))

    def rises_on_a_look_at(self, omega: float) -> bool:
        """Ask the full model whether it too is high around this frequency, or at the ends of the axis."""
        pencil, before = self._pencil, self.peak
        if pencil is None or self.peak == math.inf or self._has_looked:
            return False
        self._has_looked = True  # each question costs factorisations, so there is only one
        try:
            for frequency in (0, omega, _FAR * omega):
                self._reach(solve_directly(pencil, frequency).H)
        except ShiftIsAPole:
            self.is_marginal, self.slowest_decay, self.peak = True, 0., math.inf
        return self.peak > before

    def is_surely_below(self, gain: float, omega: float) -> bool:
        """Whether a ROM that leaves the envelope, with this gain at this frequency, differs from the full model there.

        A large model's envelope is too strict wherever the surrogate has missed something, so a direct solve decides.
        """
        if self._pencil is None:
            return True
        try:
            return bool(np.linalg.norm(solve_directly(self._pencil, omega).H + self._D, 2) < gain)
        except ShiftIsAPole:
            return False

    def _known_peak(self, response: BandResponse, poles: np.ndarray, earlier: Transfer | None) -> float:
        rule = response.unweighted.rule()
        on_the_band = largest_gains(response.samples(rule) + self._D).max()
        omega = np.append(revealing_frequencies(poles, response.scale), _FAR * response.scale * np.array([0.1, 1]))
        values = response.at(1j * omega, refine=False)
        gains = largest_gains(values + self._D)
        if self._pencil is not None:
            changes = np.inf if earlier is None else largest_gains(values - earlier.transfer(1j * omega, refine=False))
            gains = np.where(changes <= _SETTLED * gains, gains, 0)
        is_improper = gains[-1] > _IMPROPER * gains[-2] > 0 and gains[-1] >= gains.max()
        return math.inf if is_improper else float(max(on_the_band, gains.max()))


def _known_poles(response: BandResponse, poles: np.ndarray, earlier: Transfer | None) -> np.ndarray:
    if earlier is None:
        on_the_band = nearest_frequency(response.band, poles.imag) == np.abs(poles.imag)
        return poles[on_the_band & (poles.real < 0)]
    moved = np.abs(poles[:, None] - earlier.poles).min(axis=1, initial=np.inf)
    return poles[moved <= np.maximum(_SETTLED * np.abs(poles.real), SPLIT * response.scale)]
