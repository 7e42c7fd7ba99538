"""Frequency-limited cumulative reduction."""

from __future__ import annotations

from pymor.models.iosys import LTIModel

from pymor_flcure.algorithms.cascade.growth import Ending, Outcome
from pymor_flcure.algorithms.cascade.state import CascadeState, Record
from pymor_flcure.aliases import Dims, ModelLike, MuLike, Numbers
from pymor_flcure.band import BandLike
from pymor_flcure.diagnostics import warn
from pymor_flcure.reductors.cascade import RANK_LOST, CascadeReductor, Method, Version
from pymor_flcure.reductors.cure_request import CureRequest, SelectionLike, StopLike
from pymor_flcure.reductors.hints import with_hints
from pymor_flcure.reductors.tolerance import Tolerance

_CAUSES = {
    Ending.ORDER_LIMIT: 'Raise r, or leave it out.',
    Ending.STEP_LIMIT: 'Raise max_steps, or leave it out.',
    Ending.NO_MORE_SHIFTS: 'No further shifts were found or given; extend() can continue with others.',
    Ending.STALLED: 'Further steps gain nothing.',
    Ending.RANK_LOST: RANK_LOST,
    Ending.FINISHED: '',
}

# A run with a user's functions cannot be repeated on a finer surrogate, so it gets one that resolves any error.
_ONCE_FOR_ALL_RTOL = 1e-12


class FLCUREReductor(CascadeReductor):
    """Frequency-limited cumulative reduction (FLCURE) reductor.

    It adds one real pole or one complex pair a step. Every step's model is stable and pseudo-optimal, and the
    H2,Ω error never rises. On the band `(0, inf)` this is CURE.

    See Algorithms 1 and 2 in U. Zulfiqar, V. Sreeram and X. Du, "Adaptive Frequency-limited H2-Model Order Reduction".

    Parameters
    ----------
    fom
        The full-order |LTIModel| or |SecondOrderModel|.
    band
        The :class:`~pymor_flcure.Band`.
    mu
        |Parameter values|.
    version
        `'V'` to fix the input directions and fit `C_r`, `'W'` to fix the output directions and fit `B_r`.

    Attributes
    ----------
    history
        A record a step, with `order`, `error` and `relative_error`.
    converged
        Whether the latest call met its tolerances and its stopping rule.

    Examples
    --------
    >>> from pymor_flcure.models.examples import membrane_example
    >>> reductor = FLCUREReductor(membrane_example(20), band=(10, 15))
    >>> rom = reductor.reduce(rtol=1e-4)
    >>> reductor.converged, reductor.history[-1].relative_error <= 1e-4, rom.order < 30
    (True, True, True)
    """

    def __init__(self, fom: ModelLike, band: BandLike, mu: MuLike | None = None, version: Version = 'V') -> None:
        super().__init__(fom, band, mu, version)
        self.history: list[Record] = []
        self.converged = False

    @with_hints
    def reduce(self, r: int | None = None, *, rtol: float | None = None, atol: float | None = None,
               selection: SelectionLike = 'auto', stop: StopLike = 'error', method: Method | None = None,
               stop_tol: float = 1e-6, max_steps: int | None = None, poles: Numbers | None = None,
               dims: Dims | None = None) -> LTIModel:
        """Reduce using FLCURE.

        A run ends when the tolerances and the stopping rule all hold. If a limit or rounding ends it earlier, the
        best model is returned with an :class:`~pymor_flcure.FLWarning`.

        Parameters
        ----------
        r
            The order, or beside a tolerance or a stopping rule the largest one.
        rtol, atol
            Bounds on the H2,Ω error, relative to the H2,Ω norm of `fom` and absolute.
        selection
            How the shifts are chosen:

            - `'auto'`: poles and directions optimised for the smallest model;
            - `'irka'`: 10 IRKA and then 10 FLIRKA iterations;
            - `'dominant'`: the poles of `fom` that dominate on the band;
            - `'optimize'`: a two-parameter search for each step of order 2;
            - `'subsystems'`: that search on each input-output pair;
            - data as for :meth:`FLPORKReductor.reduce`, used in the given order;
            - a function of the run's state that returns such data, or `None` when it has no more.
        stop
            `'error'` for the tolerances alone, `'slope'`, `'residual'`, or a function of the run's state that
            returns whether to stop.
        method
            `'quadrature'` or `'sylvester'`, as for :meth:`FLPORKReductor.reduce`.
        stop_tol
            The threshold of the rules `'slope'` and `'residual'`.
        max_steps
            The largest number of steps in this call.
        poles
            Stable poles that the ROM shall have. They come first; conjugates are added.
        dims
            Instead of a new run, return the nested model of at most this order from the latest one.

        Returns
        -------
        rom
            The reduced |LTIModel|.
        """
        if dims is not None:
            return self._nested(dims)
        request = CureRequest(self._parse, r, Tolerance(rtol, atol), selection, stop, stop_tol, max_steps, poles)
        return self._run(self._start(method), request)

    def extend(self, r: int | None = None, *, rtol: float | None = None, atol: float | None = None,
               selection: SelectionLike = 'auto', stop: StopLike = 'error', stop_tol: float = 1e-6,
               max_steps: int | None = None, poles: Numbers | None = None) -> LTIModel:
        """Continue the latest run, keeping its poles, its history and all that it has computed.

        The parameters are those of :meth:`reduce`; `r` is the total order. Since the earlier poles cannot move,
        the result can be larger than that of a fresh run.

        Examples
        --------
        >>> from pymor_flcure.models.examples import membrane_example
        >>> reductor = FLCUREReductor(membrane_example(10), band=(10, 15))
        >>> reductor.reduce(4).order, reductor.extend(8).order
        (4, 8)
        """
        state = self._latest('extend')
        request = CureRequest(self._parse, r, Tolerance(rtol, atol), selection, stop, stop_tol, max_steps, poles)
        if request.max_order < state.order:
            raise ValueError(f'r is the total order, and the run already has order {state.order}. '
                             f'For a smaller model, call reduce(dims={r}).')
        return self._run(state.fork(), request)

    def _run(self, start: CascadeState, request: CureRequest) -> LTIModel:
        with self.logger.block(f'Reducing on {self.band} ...'):
            state, ending = _grow_on_a_fine_enough_surrogate(start, request)
        tolerance, norm = request.tolerance, state.fit.response.norm
        met = not tolerance or tolerance.is_met(state.error, norm, state.surrogate)
        # Without a stopping rule, reaching a limit is how the run is meant to end.
        as_asked = ending is not Ending.RANK_LOST if request.stop == 'error' else ending is Ending.FINISHED
        if state.order:
            self.history, self.converged = list(state.history), met and as_asked
        rom = self._commit(state)
        if not met:
            tolerance.warn_missed(state.error, norm, state.surrogate, state.order, self._cause(ending))
        elif not as_asked:
            warn(f'The run ended early, at order {state.order} with a relative error of '
                 f'{state.history[-1].relative_error:.3e}. {self._cause(ending)}')
        return rom

    def _cause(self, ending: Ending) -> str:
        if self._fom_is_unstable and ending in (Ending.STALLED, Ending.NO_MORE_SHIFTS):
            return 'No stable model was found that fits this unstable one better. FLBTReductor can keep unstable poles.'
        return _CAUSES[ending]


def _grow_on_a_fine_enough_surrogate(start: CascadeState, request: CureRequest) -> Outcome:
    surrogate = start.surrogate
    if request.tolerance:
        sampled, goal = request.tolerance.prepare(surrogate)
        return request.carry_out(start.measured_on(sampled), goal)
    if request.is_repeatable:
        return surrogate.settle(lambda sampled: request.carry_out(start.measured_on(sampled), goal=0.))
    return request.carry_out(start.measured_on(surrogate.refined(_ONCE_FOR_ALL_RTOL)), goal=0.)
