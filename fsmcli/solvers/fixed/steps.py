"""Whether a fixed step is stable and accurate, and the choice of one that is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats, Ints
from fsmcli.model.system import Start, System
from fsmcli.solvers.fixed.explicit import ExplicitRungeKutta
from fsmcli.solvers.integrator import Rows
from fsmcli.solvers.schemes import Scheme

DEFAULT_ERROR = 1e-6
"""Of the state, relative to its largest value."""
# A tangent of white noise is mostly the grid's shortest waves, which need only be roughly right.
_TANGENT_ERROR = 1e-2
# Growth with a step that exceeds the growth with half of it by this factor is the scheme's, not the model's.
_SPURIOUS_GROWTH = 3.0
# With a step that resolves every rate, growth below this factor counts as inaccuracy, which is the user's to judge.
_GROSS_GROWTH = 30.0
# Two runs of a chaotic model part, and their tangents then grow at rates that differ by up to this factor.
_CHAOTIC_SPREAD = 1.5
_SAMPLES = 8
_STEP_TRIALS = 6
_MOST_STAGES = 4e6
_POWER_ITERATIONS = 30


@dataclass(frozen=True)
class Trial:
    """The states and one rough tangent at a few times."""

    states: Floats
    tangents: Floats


@dataclass(frozen=True)
class StepError:
    """The errors with a step, estimated from a run with half of it."""

    state: float
    tangent: float
    stable: bool


def fastest_rate(system: System, time: float, state: Floats, parameters: Floats) -> float:
    """The spectral radius of |∂f/∂x|: a bound on that of ∂f/∂x, in any units of the states."""
    jacobian = system.jacobian
    inside = jacobian.indices < system.size
    sizes = np.nan_to_num(np.abs(system.jacobian_at(time, state, parameters)[inside]))
    rows, columns, vector, logs = jacobian.rows[inside], jacobian.indices[inside], np.ones(system.size), []
    for _ in range(_POWER_ITERATIONS):
        vector = np.bincount(rows, sizes * vector[columns], system.size).astype(float)
        if not (growth := vector.max()) > 0:
            return 0.0
        vector /= growth
        logs.append(np.log(growth))
    return float(np.exp(np.mean(logs[-12:])))  # a mean, as the growth may cycle


def sample_times(system: System, count: int = _SAMPLES) -> Floats:
    """The first output time, where fast transients show, then evenly to the end."""
    forcing = system.forcing
    return np.union1d(
        [min(forcing.start + forcing.step, forcing.end)], np.linspace(forcing.start, forcing.end, count + 1)[1:]
    )


def stable_step(system: System, scheme: Scheme, starts: Sequence[Start]) -> float:
    """The largest whole fraction of the output step that is stable at the start."""
    rate = max(fastest_rate(system, system.forcing.start, start.state, start.parameters) for start in starts)
    return system.forcing.step / max(1.0, float(np.ceil(system.forcing.step * rate / (0.95 * scheme.reach))))


def step_error(integrator: ExplicitRungeKutta, start: Start) -> StepError:
    times = sample_times(integrator.system)
    half = ExplicitRungeKutta(integrator.system, integrator.scheme, integrator.step / 2)
    return _compare(integrator, _trial(integrator, start, times), _trial(half, start, times))


def choose_step(
    system: System, scheme: Scheme, starts: Sequence[Start], tolerance: float, longest: float
) -> ExplicitRungeKutta:
    """Shorten the step from `longest` until every start's estimated error is within `tolerance`."""
    forcing, times = system.forcing, sample_times(system)
    if system.jacobian.constant and system.autonomous:  # errors add up at most linearly, so the first part tells
        times, tolerance = times[:2], tolerance * (times[:2][-1] - forcing.start) / (forcing.end - forcing.start)
    integrator, failures = ExplicitRungeKutta(system, scheme, min(longest, stable_step(system, scheme, starts))), 0
    for start in starts:
        while True:
            try:
                half = ExplicitRungeKutta(system, scheme, integrator.step / 2)
                error = _compare(integrator, _trial(integrator, start, times), _trial(half, start, times))
                excess = max(error.state / tolerance, error.tangent / _TANGENT_ERROR)
                if excess <= 1:
                    break
                shrink = min(1.1 * excess ** (1 / scheme.order), 16) if error.stable else 2
            except NumericalError:
                if (failures := failures + 1) > 4:
                    raise
                shrink = 3
            integrator = ExplicitRungeKutta(
                system, scheme, forcing.step / np.ceil(forcing.step / integrator.step * shrink)
            )
            if scheme.stages * (forcing.end - forcing.start) / integrator.step > _MOST_STAGES:
                raise NumericalError(
                    f"{scheme.name} needs a step below {integrator.step:.3g} for a relative error of {tolerance:g}. "
                    f"Use solver.method: cvodes, a larger solver.rtol, or give solver.step."
                )
    return integrator


def require_stable(integrator: ExplicitRungeKutta, start: Start) -> None:
    """Refuse a given step whose run is dominated by the scheme's own growth, and name one that is not."""
    system, step = integrator.system, integrator.step
    advice = f"{integrator.description}, is unstable: the solution may blow up. Try solver.method: cvodes."
    for _ in range(_STEP_TRIALS):
        try:
            if _is_stable(
                integrator if step == integrator.step else ExplicitRungeKutta(system, integrator.scheme, step), start
            ):
                break
        except NumericalError as error:
            advice = str(error)
        step = float(f"{0.95 * min(step / 2, stable_step(system, integrator.scheme, [start])):.2g}")
        if integrator.scheme.stages * (system.forcing.end - system.forcing.start) / step > _MOST_STAGES:
            raise NumericalError(
                f"{integrator.description}, is unstable, and needs {step:g}. Use solver.method: cvodes."
            )
    else:
        raise NumericalError(advice)
    if step != integrator.step:
        names = ", ".join(f"'{state.name}'" for state in system.symbols.states[:4])
        raise NumericalError(
            f"{integrator.description}, is unstable for {names} between t = {system.forcing.start:g} and "
            f"{system.forcing.end:g}. A stable step is solver.step: {step:g}; without a step, one is chosen."
        )


def _is_stable(integrator: ExplicitRungeKutta, start: Start) -> bool:
    system, times = integrator.system, sample_times(integrator.system)
    points = [(system.forcing.start, start.state)]
    if not system.jacobian.constant:
        points += zip(times, np.concatenate(list(integrator.solve(start, times).states())), strict=True)
    reach = integrator.step * max(fastest_rate(system, time, state, start.parameters) for time, state in points)
    if reach <= 1 and not _amplifies_waves(integrator, reach):
        return True
    if reach > 2 * integrator.scheme.reach:  # half the step may be unstable too
        return step_error(integrator, start).stable
    half = ExplicitRungeKutta(system, integrator.scheme, integrator.step / 2)
    coarse, fine = _trial(integrator, start, times), _trial(half, start, times)
    own, reference = (max(np.abs(trial.tangents).max(), 1) for trial in (coarse, fine))
    growth = np.log(own) - np.log(reference) * (1 if system.jacobian.affine else _CHAOTIC_SPREAD)
    swell = np.log(np.abs(coarse.states / _scales(system, fine.states)).max(initial=1))
    return bool(max(growth, swell) < np.log(_SPURIOUS_GROWTH if reach > 1 else _GROSS_GROWTH))


def _amplifies_waves(integrator: ExplicitRungeKutta, reach: float) -> bool:
    """Euler multiplies an undamped oscillation by √(1 + reach²) in each step, however short."""
    steps = (integrator.system.forcing.end - integrator.system.forcing.start) / integrator.step
    return integrator.scheme.order == 1 and bool(steps * reach**2 / 2 > np.log(_GROSS_GROWTH))


class _Whole:
    """A reader of the states themselves."""

    needs_states = False

    def __init__(self, size: int, count: int) -> None:
        self._size = size
        self.offsets: Ints = size * np.arange(count + 1)

    def rows(self, first: int, states: Floats, parameters: Floats) -> Rows:
        entries = np.arange(states.size)
        return Rows(np.arange(states.size + 1), entries % self._size, np.ones(states.size), entries // self._size)


def _trial(integrator: ExplicitRungeKutta, start: Start, times: Floats) -> Trial:
    system, trajectory = integrator.system, integrator.solve(start, times)
    states = np.concatenate(list(trajectory.states()))
    scales = _scales(system, np.vstack([start.state, states]))
    seed = np.zeros((system.symbols.varied.numel(), 1))
    seed[: system.size, 0] = scales * np.random.default_rng(0).choice([-1.0, 1.0], system.size)
    tangents = np.concatenate(list(trajectory.tangents(seed, _Whole(system.size, len(times)))))
    return Trial(np.vstack([start.state, states]), tangents.reshape(len(times), -1) / scales)


def _scales(system: System, states: Floats) -> Floats:
    """For each value, the largest magnitude of the state that it belongs to."""
    peaks = [np.abs(states[:, state.span]).max() or 1.0 for state in system.symbols.states]
    return np.repeat(peaks, [len(state.free) for state in system.symbols.states])


def _compare(integrator: ExplicitRungeKutta, coarse: Trial, fine: Trial) -> StepError:
    scales, richardson = _scales(integrator.system, fine.states), 1 / (1 - 0.5**integrator.scheme.order)
    state = np.abs((coarse.states - fine.states) / scales).max()
    sizes = [np.abs(trial.tangents).max() for trial in (coarse, fine)]
    tangent = np.abs(coarse.tangents - fine.tangents).max() / max(sizes[1], 1e-3)
    # Either run may be the one that grows: far beyond the limit, two half steps amplify more than a whole one.
    ratios = max(sizes[0], 1) / max(sizes[1], 1), np.abs(coarse.states / scales).max()
    growth = max(ratios[0], 1 / ratios[0], ratios[1])
    return StepError(float(richardson * state), float(richardson * tangent), bool(growth < _SPURIOUS_GROWTH))
