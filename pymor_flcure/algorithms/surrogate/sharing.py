"""Keep surrogates with their model, so that reductors, norms and plots pay for a factorisation only once."""

import weakref
from collections.abc import Hashable

from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_flcure.algorithms.surrogate.surrogate import Surrogate
from pymor_flcure.band import Band
from pymor_flcure.solvers.pencil import Pencil

Terms = tuple[tuple[float, LTIModel], ...]

# Surrogates a model: enough to compare a few bands or parameter values, and a bound on the memory of a sweep.
_KEPT = 4

_surrogates: weakref.WeakKeyDictionary[LTIModel, dict[Hashable, Surrogate]] = weakref.WeakKeyDictionary()


def terms_of(model: LTIModel) -> Terms:
    """Return the signed models that a band-limited model is the sum of; any other is its own single term."""
    return getattr(model, '_terms', None) or ((1., model),)


def new_surrogate(model: LTIModel, band: Band, mu: Mu) -> Surrogate:
    """Return a surrogate that is not kept."""
    return Surrogate.of(Pencil(model, mu), band)


def surrogate_for(model: LTIModel, band: Band, mu: Mu) -> Surrogate:
    """Return the shared surrogate. A model keeps its latest few, and one factorisation, until it is freed."""
    (sign, term), *others = terms_of(model)
    if sign == 1 and not others:
        model = term
    kept = _surrogates.setdefault(model, {})
    key = (band, tuple((name, tuple(mu[name])) for name in sorted(model.parameters)))
    surrogate = kept.pop(key, None) or new_surrogate(model, band, mu)
    for other in kept.values():
        other.pencil.solver.release()
    kept[key] = surrogate
    if len(kept) > _KEPT:
        del kept[next(iter(kept))]  # the one that was used longest ago
    return surrogate
