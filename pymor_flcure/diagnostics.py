"""How the package tells its user something: warnings and the progress log."""

import inspect
import warnings

from pymor.core.logger import getLogger

progress = getLogger('pymor_flcure.progress')


class FLWarning(UserWarning):
    """A result misses a promise, or rests on an assumption about the input.

    Examples
    --------
    A filter turns every missed promise into an exception:

    >>> from pymor_flcure import FLCUREReductor
    >>> from pymor_flcure.models.examples import membrane_example
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter('error', FLWarning)
    ...     FLCUREReductor(membrane_example(10), (10, 15)).reduce(2, rtol=1e-6)
    Traceback (most recent call last):
    pymor_flcure.diagnostics.FLWarning: The tolerance was not reached: ...
    """


def warn(message: str) -> None:
    """Issue an :class:`FLWarning` that points at the caller's own line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get('__name__', '').startswith(('pymor_flcure', 'contextlib')):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FLWarning, stacklevel=level)
