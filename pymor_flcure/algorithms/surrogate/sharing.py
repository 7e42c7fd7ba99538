"""Keep with a model what its surrogates can share, so that reductors, norms and plots factorise only once."""

import weakref
from collections.abc import Hashable

from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_flcure.algorithms.surrogate.splitting import UnstablePart, split
from pymor_flcure.algorithms.surrogate.surrogate import Surrogate
from pymor_flcure.algorithms.surrogate.workshop import Workshop
from pymor_flcure.axis import Axis
from pymor_flcure.band import Band, on_axis
from pymor_flcure.solvers.kinds import source_of

Terms = tuple[tuple[float, LTIModel], ...]

# Bands or parameter values a model: enough to compare a few, and a bound on the memory of a sweep.
_KEPT = 4

_workshops: weakref.WeakKeyDictionary[LTIModel, dict[Hashable, Workshop]] = weakref.WeakKeyDictionary()


def terms_of(model: LTIModel) -> Terms:
    """Return the signed models that a band-limited model is the sum of; any other is its own single term."""
    return getattr(model, '_terms', None) or ((1., model),)


def new_surrogate(model: LTIModel, band: Band, mu: Mu) -> Surrogate:
    """Return a surrogate that shares nothing."""
    return Surrogate.in_workshop(_new_workshop(model, band, mu))


def surrogate_for(model: LTIModel, band: Band, mu: Mu) -> Surrogate:
    """Return a surrogate that depends only on what is asked of it, as all that leads to a ROM must."""
    return Surrogate.in_workshop(_workshop_for(model, band, mu))


def split_surrogate(model: LTIModel, band: Band, mu: Mu) -> tuple[UnstablePart | None, Surrogate]:
    """Return the model's unstable part, if it has one, and the like of :func:`surrogate_for` for the rest."""
    unstable, workshop = split(_workshop_for(model, band, mu))
    return unstable, Surrogate.in_workshop(workshop)


def finest_surrogate(model: LTIModel, band: Band, mu: Mu) -> Surrogate:
    """Return a surrogate that starts from the most accurate one so far. It is for measuring."""
    return Surrogate.finest_in_workshop(_workshop_for(model, band, mu))


def _new_workshop(model: LTIModel, band: Band, mu: Mu) -> Workshop:
    return Workshop(source_of(model, mu), on_axis(band, Axis.of(model)))


def _workshop_for(model: LTIModel, band: Band, mu: Mu) -> Workshop:
    """Return the shared workshop. A model keeps its latest few, and one factorisation, until it is freed."""
    (sign, term), *others = terms_of(model)
    if sign == 1 and not others:
        model = term
    kept = _workshops.setdefault(model, {})
    key = (band, tuple((name, tuple(mu[name])) for name in sorted(model.parameters)))
    workshop = kept.pop(key, None) or _new_workshop(model, band, mu)
    for other in list(kept.values()):
        other.tidy()
    kept[key] = workshop
    for oldest in list(kept)[:-_KEPT]:
        kept.pop(oldest, None)
    return workshop
