"""The `sensitivities` stage: I1 and I2 over time and, where they are small, the sensitivities themselves."""

import numpy as np

from fsmcli.hints import Floats
from fsmcli.results.tree import Group, StageOutput
from fsmcli.sensitivity.forward_model import ModelView
from fsmcli.stages.context import Context
from fsmcli.stages.gramian import TOO_LARGE
from fsmcli.stages.trajectories import Trajectories

_LARGEST_ARRAY = 1_500_000
_MOST_PEAKS = 10


def sensitivities(context: Context, trajectories: Trajectories) -> StageOutput:
    found, view, times = context.invariants, context.view, context.times
    names = [unknown.name for unknown in view.controls.unknowns]
    group = Group(coords={"time": times, "unknown": np.array(names)})
    group.attrs |= {
        "linearized_at": context.linearized_at,
        "solver": view.machinery.integrator.description,
        "signal": "I1",
    }
    estimated = []
    for name, values, error in (("I1", found.first, found.first_error), ("I2", found.second, found.second_error)):
        group.add(name, "time", values, f"invariant {name} of SᵀS", estimated=int(error is not None))
        if error is not None:
            group.add(f"{name}_std_error", "time", error, f"standard error of {name}")
            estimated.append(name)
    group.add("power", "time unknown", found.power, "each unknown's part of I1")
    if estimated:
        context.warn(
            f"{' and '.join(estimated)}: estimated from {context.spec.sensitivities.probes} random probes, and stored "
            f"with standard errors. For exact values, set sensitivities.invariants: exact."
        )
    _store_matrices(group, context, trajectories)
    first, later = found.first, slice(1, None)
    peaks = 1 + np.flatnonzero((first[1:-1] > first[:-2] * (1 + 1e-9)) & (first[1:-1] >= first[2:]))
    summary = {
        "controls": view.controls.size,
        "outputs": len(view.outputs),
        "linearized_at": context.linearized_at,
        "solver": view.machinery.integrator.description,
        "derivatives": "exact" if context.dynamics.exact else "differences",
        "I1_max": first[later].max(),
        "I1_max_time": times[later][first[later].argmax()],
        "I1_peaks": np.sort(times[peaks[np.argsort(-first[peaks])[:_MOST_PEAKS]]]),
        "I2_max": found.second[later].max(),
        "estimated": estimated,
        "peak_times": dict(zip(names, times[later][found.power[later].argmax(axis=0)], strict=True)),
    }
    return StageOutput({"sensitivities": group}, summary)


def _store_matrices(group: Group, context: Context, trajectories: Trajectories) -> None:
    view, controls = context.view, context.view.controls
    states = sum(int(np.prod(state.shape)) for state in context.dynamics.symbols.states)
    per_row = len(context.times) * controls.size

    def along(view: ModelView, control: Floats) -> Floats:
        return np.concatenate(list(view.scan(control, context.times, np.eye(controls.size))))

    if per_row * states <= _LARGEST_ARRAY:
        group.coords |= {"state": np.array(trajectories.labels()), "control": np.array(controls.labels)}
        group.add("dstate", "time state control", along(trajectories.view, context.control), "∂state/∂control")
    else:
        group.leave_out("dstate", TOO_LARGE)
    if per_row * len(view.outputs) > _LARGEST_ARRAY:
        return group.leave_out("doutput", TOO_LARGE)
    group.coords |= {"output": np.array(context.output_labels()), "control": np.array(controls.labels)}
    group.add("doutput", "time output control", along(view, context.control), "∂output/∂control")
    if context.truth is not None and not controls.in_field.any():
        for title, control in (("background", controls.background), ("truth", context.truth)):
            if title != context.linearized_at:
                group.add(
                    f"doutput_{title}", "time output control", along(view, control), f"∂output/∂control at the {title}"
                )
    return None
