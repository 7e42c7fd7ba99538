"""Plots. Each draws on the given matplotlib axes, or the current ones, and returns them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_flcure.algorithms.norms import fl_h2_error, fl_h2_norm
from pymor_flcure.algorithms.realization.balancing import Balancing
from pymor_flcure.algorithms.sampling.dense import DenseModel
from pymor_flcure.algorithms.sampling.stability import is_stable
from pymor_flcure.algorithms.surrogate.sharing import finest_surrogate
from pymor_flcure.algorithms.surrogate.surrogate import Surrogate
from pymor_flcure.aliases import ModelLike, MuLike
from pymor_flcure.band import WHOLE_AXIS, Band, BandLike, nearest_frequency
from pymor_flcure.checks import as_lti, check_count, parse_mu
from pymor_flcure.diagnostics import FLWarning
from pymor_flcure.reductors.base import BandReductor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHADE: dict[str, Any] = {'color': 'gold', 'alpha': 0.2, 'linewidth': 0, 'zorder': 0}


def plot_response(fom: ModelLike, rom: ModelLike | Mapping[str, ModelLike], band: BandLike,
                  w: Sequence[float] | None = None, mu: MuLike | None = None, ax: Axes | None = None,
                  Hz: bool = False) -> Axes:
    """Draw the magnitudes of a model, of its ROMs and of their errors, with the band shaded.

    A large model is drawn from its surrogate, at no new factorisation, and so only on the band.

    Parameters
    ----------
    fom
        The full-order model.
    rom
        A reduced model, or a dict of them by label.
    band
        The :class:`~pymor_flcure.Band`.
    w
        The left and right limits in rad/s, by default somewhat beyond the band.
    mu
        |Parameter values|.
    ax
        The axes.
    Hz
        Whether to show frequencies in Hz.

    Examples
    --------
    >>> from pymor_flcure import FLCUREReductor
    >>> from pymor_flcure.models.examples import membrane_example
    >>> fom, band = membrane_example(10), (10, 15)
    >>> ax = plot_response(fom, FLCUREReductor(fom, band).reduce(8), band)
    >>> [line.get_label() for line in ax.lines]
    ['full', 'reduced, order 8', 'error']
    """
    band, roms = Band(band), rom if isinstance(rom, Mapping) else {'reduced': rom}
    mu = parse_mu([as_lti(fom, 'fom'), *(as_lti(model, 'rom') for model in roms.values())], mu)
    for model in roms.values():
        fl_h2_error(fom, model, band, mu)  # refines the surrogate, should it be too coarse to show this error
    full, *reduced = (_surrogate(model, band, mu) for model in (fom, *roms.values()))
    lo, hi = _limits(band, full.refined().response.scale) if w is None else _given_limits(w)
    poles = np.concatenate([surrogate.refined().response.poles for surrogate in (full, *reduced)])
    omega = np.unique(np.concatenate([np.geomspace(lo, hi, 600), np.abs(poles.imag),
                                      *(np.linspace(a, min(b, hi), 300) for a, b in band)]))
    omega = omega[(lo <= omega) & (omega <= hi)]
    ax, x, H = _axes(ax), omega / _unit(Hz), _values(full, omega)
    ax.loglog(x, np.linalg.norm(H, axis=(1, 2)), color='black', linewidth=2, label='full')
    for label, surrogate in zip(roms, reduced, strict=True):
        Hr = _values(surrogate, omega)
        line, = ax.loglog(x, np.linalg.norm(Hr, axis=(1, 2)), '--', label=f'{label}, order {surrogate.pencil.order}')
        ax.loglog(x, np.linalg.norm(H - Hr, axis=(1, 2)), color=line.get_color(), linewidth=0.9,
                  label='error' if len(roms) == 1 else f'{label} error')
    for a, b in band:
        ax.axvspan(max(a, lo / 2) / _unit(Hz), min(b, 2 * hi) / _unit(Hz), **_SHADE)
    ax.set(xlim=(lo / _unit(Hz), hi / _unit(Hz)), xlabel=_frequency_label(Hz), ylabel='Magnitude')
    _readable_ticks(ax)
    ax.legend(fontsize='small')
    return ax


def plot_error_decay(reductors: BandReductor | Sequence[BandReductor] | Mapping[str, BandReductor],
                     ax: Axes | None = None) -> Axes:
    """Draw the relative H2,Ω error against the order. Open markers are unstable models.

    Parameters
    ----------
    reductors
        A reductor of this package whose `reduce` has been called, a list of them, or a dict of them by label.
    ax
        The axes.

    Examples
    --------
    >>> from pymor_flcure import FLCUREReductor
    >>> from pymor_flcure.models.examples import membrane_example
    >>> reductor = FLCUREReductor(membrane_example(10), (10, 15))
    >>> rom = reductor.reduce(rtol=1e-3)
    >>> plot_error_decay(reductor).lines[0].get_label()
    'FLCURE'
    """
    if not isinstance(reductors, Mapping):
        listed = reductors if isinstance(reductors, Sequence) else [reductors]
        labels = [type(reductor).__name__.removesuffix('Reductor') for reductor in listed]
        reductors = {label + (f' {i + 1}' if labels.count(label) > 1 else ''): reductor
                     for i, (label, reductor) in enumerate(zip(labels, listed, strict=True))}
    curves = {label: _decay(reductor) for label, reductor in reductors.items()}
    ax = _axes(ax)
    for label, (orders, errors, stable) in curves.items():
        line, = ax.semilogy(orders, errors, 'o-', markersize=5, label=label)
        ax.semilogy(orders[stable == 0], errors[stable == 0], 'o', markersize=5, color=line.get_color(), mfc='white')
    if not all(stable.all() for _, _, stable in curves.values()):
        ax.semilogy([], [], 'o', markersize=5, color='gray', mfc='white', label='unstable')
    ax.set(xlabel='Order', ylabel=r'Relative $\mathcal{H}_{2,\Omega}$ error')
    ax.locator_params(axis='x', integer=True)
    ax.legend(fontsize='small')
    return ax


def plot_singular_values(fom: ModelLike, band: BandLike, count: int = 30, ordinary: bool = True,
                         mu: MuLike | None = None, ax: Axes | None = None) -> Axes:
    """Draw the frequency-limited Hankel singular values against the ordinary ones.

    Parameters
    ----------
    fom
        The model.
    band
        The :class:`~pymor_flcure.Band`.
    count
        How many values to draw at most.
    ordinary
        Whether to draw the ordinary values. For a large model they cost pyMOR's two ADI runs.
    mu
        |Parameter values|.
    ax
        The axes.

    Examples
    --------
    >>> from pymor_flcure.models.examples import membrane_example
    >>> ax = plot_singular_values(membrane_example(10), (10, 15))
    >>> [line.get_label() for line in ax.lines]
    ['on the band', 'ordinary']
    """
    check_count('count', count)
    fom, band = as_lti(fom, 'fom'), Band(band)
    surrogate = _surrogate(fom, band, mu)
    curves = {'on the band': _resolved_values(surrogate)}
    if ordinary:
        plain = LTIModel(fom.A, fom.B, fom.C, E=fom.E, shifted_system_solver=fom.shifted_system_solver)
        curves['ordinary'] = (_resolved_values(surrogate.on(WHOLE_AXIS)) if surrogate.exact else
                              plain.hsv(mu=parse_mu(fom, mu)))
    ax = _axes(ax)
    for label, values in curves.items():
        ax.semilogy(np.arange(1, len(values[:count]) + 1), values[:count], 'o-', markersize=4, label=label)
    ax.set(xlabel='Index', ylabel='Hankel singular value')
    ax.locator_params(axis='x', integer=True)
    ax.legend(fontsize='small')
    return ax


def plot_poles(rom: ModelLike, band: BandLike, mu: MuLike | None = None, ax: Axes | None = None,
               Hz: bool = False) -> Axes:
    """Draw the poles of a small model in the upper half-plane, with the band shaded.

    Parameters
    ----------
    rom
        The reduced model.
    band
        The :class:`~pymor_flcure.Band`.
    mu
        |Parameter values|.
    ax
        The axes.
    Hz
        Whether to divide the poles by 2π.

    Examples
    --------
    >>> from pymor_flcure import FLCUREReductor
    >>> from pymor_flcure.models.examples import membrane_example
    >>> rom = FLCUREReductor(membrane_example(10), (10, 15)).reduce(8)
    >>> plot_poles(rom, (10, 15)).lines[0].get_label()
    'stable poles'
    """
    band, poles = Band(band), _dense(rom, mu).poles / _unit(Hz)
    poles = poles[poles.imag >= -1e-9 * np.abs(poles)]
    ax, top = _axes(ax), 1.15 * max(poles.imag.max(initial=0), (band.hi if band.bounded else band.lo) / _unit(Hz)) or 1
    for part, color, label in ((poles.real < 0, 'C0', 'stable'), (poles.real >= 0, 'C3', 'unstable')):
        if part.any():
            ax.plot(poles.real[part], poles.imag[part], 'x', color=color, label=f'{label} poles')
    for a, b in band:
        ax.axhspan(a / _unit(Hz), min(b / _unit(Hz), top), **_SHADE)
    ax.axvline(0, color='black', linewidth=0.8)
    sizes = np.abs(poles.real[poles.real != 0])
    if len(sizes) and sizes.max() > 50 * sizes.min():
        ax.set_xscale('symlog', linthresh=10**np.floor(np.log10(sizes.min())))
        ax.set_xlim(-2 * sizes.max(), max(2 * poles.real.max(), sizes.min() / 10))
    else:
        ax.locator_params(axis='x', nbins=6)
    ax.set(ylim=(-0.03 * top, top), xlabel=f'Real part ({"Hz" if Hz else "1/s"})', ylabel=_frequency_label(Hz))
    ax.legend(fontsize='small')
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt
        return plt.gca()
    return ax


def _unit(Hz: bool) -> float:
    return 2 * np.pi if Hz else 1.


def _frequency_label(Hz: bool) -> str:
    return f'Frequency ({"Hz" if Hz else "rad/s"})'


def _readable_ticks(ax: Axes) -> None:
    """Logarithmic tick labels collide on less than a decade or two."""
    from matplotlib.ticker import LogLocator, MaxNLocator
    lo, hi = ax.get_xlim()
    if hi < 50 * lo:
        ax.xaxis.set_major_locator(MaxNLocator(5) if hi < 6 * lo else LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter('{x:.10g}' if hi < 1e6 or hi < 1.01 * lo else '{x:.4g}')
        ax.tick_params(axis='x', which='minor', labelbottom=False)


def _surrogate(model: ModelLike, band: Band, mu: MuLike | None) -> Surrogate:
    model = as_lti(model)
    return finest_surrogate(model, band, parse_mu(model, mu))


def _dense(rom: ModelLike, mu: MuLike | None) -> DenseModel:
    rom = as_lti(rom, 'rom')
    if rom.order > 3000:
        raise ValueError(f'rom must be a reduced model, but has order {rom.order}.')
    return DenseModel.of(rom, parse_mu(rom, mu))


def _limits(band: Band, scale: float) -> tuple[float, float]:
    hi = band.hi if band.bounded else 30 * max(scale, band.intervals[-1][0])
    lo = band.lo or min(band.intervals[0][1], hi) / (1e3 if band.bounded else 1e5)
    margin = min(hi / lo, 3)
    return lo / margin, hi * margin


def _given_limits(w: Sequence[float]) -> tuple[float, float]:
    if np.shape(w) != (2,) or not 0 < w[0] < w[1] < np.inf:
        raise ValueError(f'w must be the two limits of the plot, with 0 < left < right < inf, got {w!r}.')
    return w[0], w[1]


def _values(surrogate: Surrogate, omega: np.ndarray) -> np.ndarray:
    """Return the response where it is known, and NaN elsewhere."""
    response = surrogate.refined().response
    known = surrogate.exact | (nearest_frequency(surrogate.band, omega) == omega)
    H = np.full((len(omega), *response.D.shape), np.nan, dtype=complex)
    H[known] = response.D + response.at(1j * omega[known])
    return H


def _resolved_values(surrogate: Surrogate) -> np.ndarray:
    """Return the singular values that stand clear of the surrogate's own error."""
    sampled = surrogate.refined()
    values = Balancing.on_band(sampled).values
    return values[values > values.max(initial=0) * surrogate.error / (sampled.response.norm or 1)]


def _decay(reductor: BandReductor) -> np.ndarray:
    """Return the orders, the relative errors and the stability of a reductor's nested models."""
    if not (isinstance(reductor, BandReductor) and reductor._order):
        raise ValueError('reductors must be FLCURE, FLPORK, FLBT or FLIRKA reductors whose reduce has been called.')
    if hasattr(reductor, 'history'):
        return np.array([(record.order, record.relative_error, True) for record in reductor.history]).T
    fom, band, mu = reductor.fom, reductor.band, reductor.mu
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', FLWarning)  # instability is drawn instead
        orders = np.unique(np.linspace(1, reductor._order, 30).round().astype(int))
        roms = {rom.order: rom for rom in (reductor.reduce(dims=order) for order in orders) if rom.order}
    norm = fl_h2_norm(fom, band, mu) or 1
    return np.array([(order, fl_h2_error(fom, rom, band, mu) / norm, is_stable(_dense(rom, None)))
                     for order, rom in roms.items()]).T
