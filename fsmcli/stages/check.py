"""The `check` stage: what was read, whether the derivatives and the step are sound, and the memory needed."""

from typing import Any

import numpy as np

from fsmcli import machine
from fsmcli.hints import Floats
from fsmcli.interfaces import Predictor
from fsmcli.inversion.observations import Observations
from fsmcli.linear.spectrum import memory_needed
from fsmcli.results.tree import StageOutput
from fsmcli.sensitivity.forward_model import BYTES_PER_VALUE
from fsmcli.solvers.fixed.explicit import ExplicitRungeKutta
from fsmcli.solvers.fixed.step_error import step_error
from fsmcli.stages.context import Context

_TEST_TIMES = 4
# A difference quotient this close to the sensitivity confirms it, even where a chaotic run hides the order.
_CLOSE = 1e-4
# Of a model whose run takes seconds, the start of the span is enough to test the derivatives.
_LONG_RUN = 1e9
# A step passes if the state's relative error is below this.
_STEP_ERROR = 0.02
# The interpreter, the libraries and the buffers of a run, measured on a small problem.
_BASE_BYTES = 3e8


def check(context: Context, data: tuple[Observations, str] | None) -> StageOutput:
    view, times = context.view, context.times
    if view.machinery.integrator.column_cost > _LONG_RUN:
        times = times[: 2 + len(times) // 20]
    picks = np.unique(np.linspace(0, len(times) - 1, _TEST_TIMES + 1).astype(int))[1:]
    predictor = view.select(view.outputs.at(times[picks]))
    direction = _direction(context)
    place = context.spec.place
    readings = (
        len(data[0].value) if data else len(view.outputs) * (len(place.times or ()) or place.count or 2 if place else 2)
    )
    memory = (
        _BASE_BYTES
        + BYTES_PER_VALUE * context.dynamics.symbols.state.numel()
        + memory_needed(readings, view.controls.size)
    )
    free = machine.available_memory()
    checks = [
        _taylor(context, predictor, direction),
        _transpose(context, predictor, direction),
        _step(context),
        _outcome("memory", memory <= free + _BASE_BYTES, f"{free / 1e6:,.0f} MB are free"),
    ]
    failed = "; ".join(f"{each['name']} ({each['detail']})" for each in checks if each["passed"] is False)
    summary = {"read": _read(context, data), "checks": checks, "passed": not failed, "memory_bytes": int(memory)}
    return StageOutput({}, summary, f"These checks failed: {failed}." if failed else None)


def _outcome(name: str, passed: bool | None, detail: str) -> dict[str, Any]:
    return {"name": name, "passed": None if passed is None else bool(passed), "detail": detail}


def _read(context: Context, data: tuple[Observations, str] | None) -> list[str]:
    spec, view, states = context.spec, context.view, context.dynamics.symbols.states
    sized = [f"{state.name} ({' × '.join(map(str, state.shape))})" if state.shape else state.name for state in states]
    lines = [
        f"States: {', '.join(sized)}",
        f"Unknowns: {', '.join(spec.unknowns)} ({view.controls.size} controls)",
        f"Observed: {', '.join(spec.observe)} ({len(view.outputs)} outputs)",
        f"Time: {spec.time.start:g} to {spec.time.end:g}, {len(context.times)} output times",
        f"Solver: {view.machinery.integrator.description}",
    ]
    if data:
        time = data[0].readings.time
        lines.append(f"Data: {len(time)} values from t = {time.min():g} to {time.max():g}. {data[1]}")
    return lines


def _direction(context: Context) -> Floats:
    """A random change of each unknown by about its own size."""
    controls, control = context.view.controls, context.view.controls.background
    sizes = controls.spread([np.abs(control[unknown.span]).max() or 1 for unknown in controls.unknowns])
    direction = sizes * context.generator("check").uniform(0.5, 1, controls.size)
    return np.where(control >= context.prior.limits[1], -direction, direction)


def _taylor(context: Context, predictor: Predictor, direction: Floats) -> dict[str, Any]:
    """|h(c + ε d) − h(c) − ε S d| must fall as ε², until it is lost in the solver's error."""
    control = context.view.controls.background
    linearization = predictor.linearize(control)
    values, slope = np.nan_to_num(linearization.values), linearization.apply(direction[:, None])[:, 0]
    size, steep = float(np.linalg.norm(values)), float(np.linalg.norm(slope))
    first = 1e-2 * min(1.0, size / steep if size and steep else 1.0)
    steps = first * 0.25 ** np.arange(6)
    moved = (np.nan_to_num(predictor.predict(control + step * direction)) for step in steps)
    remainders = np.array(
        [np.linalg.norm(each - values - step * slope) for each, step in zip(moved, steps, strict=True)]
    )
    # An adaptive solver's error shows between two runs that take different steps; chaos amplifies it.
    jitter = np.linalg.norm(np.nan_to_num(predictor.predict(control * (1 + 1e-15))) - values)
    nominal = context.view.accuracy * (size + steps * steep) * (1 if context.dynamics.exact else 1e-4)
    visible = remainders > 100 * np.maximum(nominal, jitter / 4)
    if np.count_nonzero(visible) < 2 or np.any(remainders < _CLOSE * steps * steep):
        return _outcome("Taylor test", True, "differences of predictions match the sensitivities")
    last = np.flatnonzero(visible)[-2:]
    order = float(np.diff(np.log(remainders[last]))[0] / np.diff(np.log(steps[last]))[0])
    return _outcome("Taylor test", order > 1.7, f"the remainder falls with order {order:.2f}, and 2 is right")


def _transpose(context: Context, predictor: Predictor, direction: Floats) -> dict[str, Any]:
    if not context.dynamics.exact:
        return _outcome("adjoint test", None, "differences have no backward sweep")
    linearization = predictor.linearize(context.view.controls.background)
    image = linearization.apply(direction[:, None])
    forward, backward = float(np.sum(image**2)), float(direction @ linearization.transpose(image)[:, 0])
    gap = abs(forward - backward) / (forward or 1)
    return _outcome(
        "adjoint test", gap <= max(1e-10, 1e5 * context.view.accuracy), f"⟨Sd, w⟩ and ⟨d, Sᵀw⟩ differ by {gap:.1e}"
    )


def _step(context: Context) -> dict[str, Any]:
    integrator = context.view.machinery.integrator
    if not isinstance(integrator, ExplicitRungeKutta) or context.view.discrete:
        fixed = context.spec.solver.step or context.view.discrete
        return _outcome("step size", None, "there is no step to vary" if fixed else "the solver controls its own error")
    if not context.spec.solver.step:
        return _outcome("step size", None, "the step was chosen by comparing runs with it and with half of it")
    runs = filter(None, (context.dynamics.starts, context.dynamics.truth))
    error = max(step_error(integrator, run.guess).state for run in runs)
    advice = (
        f"; use a step below {0.8 * integrator.step * (_STEP_ERROR / error) ** (1 / integrator.scheme.order):.2g}"
        if error > _STEP_ERROR
        else ""
    )
    return _outcome(
        "step size", error <= _STEP_ERROR, f"stable, with a relative error of {error:.1e} in the state{advice}"
    )
