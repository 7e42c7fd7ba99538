"""What all plots share."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHADE: dict[str, Any] = {'color': 'gold', 'alpha': 0.2, 'linewidth': 0, 'zorder': 0}

_COLOURS = {'FLCURE': 'C0', 'FLPORK': 'C1', 'FLBT': 'C2', 'FLIRKA': 'C3', 'FLSTRUCTURED': 'C4', 'BT': 'C5',
            'IRKA': 'C6'}


def colour_of(label: str, labels: Iterable[str]) -> str | None:
    """Return a method's own colour, if each label names another method, and else `None` for the next of the cycle."""
    def own(text: str) -> str | None:
        return next((_COLOURS[word] for word in re.findall(r'\w+', str(text).upper()) if word in _COLOURS), None)

    colours = list(map(own, labels))
    return own(label) if None not in colours and len(set(colours)) == len(colours) else None


def axes(ax: Axes | None) -> Axes:
    """Return the given axes, or the current ones."""
    if ax is None:
        import matplotlib.pyplot as plt
        return plt.gca()
    return ax


def unit(Hz: bool) -> float:
    """Return the unit of frequency in rad/s."""
    return 2 * np.pi if Hz else 1.


def frequency_label(Hz: bool) -> str:
    """Return the label of a frequency axis."""
    return f'Frequency ({"Hz" if Hz else "rad/s"})'


def readable_ticks(ax: Axes) -> None:
    """Use plain tick labels on less than a decade or two, where logarithmic ones collide."""
    from matplotlib.ticker import LogLocator, MaxNLocator
    lo, hi = ax.get_xlim()
    if hi < 50 * lo:
        ax.xaxis.set_major_locator(MaxNLocator(5) if hi < 6 * lo else LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter('{x:.10g}' if hi < 1e6 or hi < 1.01 * lo else '{x:.4g}')
        ax.tick_params(axis='x', which='minor', labelbottom=False)
