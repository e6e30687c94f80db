"""The group `forecast`: the fitted outputs over time with their bands, and a twin's forecast errors."""

from dataclasses import replace

import numpy as np

from fsmcli.hints import Floats
from fsmcli.results.tree import Group
from fsmcli.sensitivity.forward_model import ModelView
from fsmcli.stages.context import Context
from fsmcli.stages.fitting import Estimate
from fsmcli.stages.gramian import TOO_LARGE
from fsmcli.stages.trajectories import Trajectories, relative_errors

# Sensitivity values behind the bands, above which they are not worth their time.
_MOST_VALUES = 2e7
# Counted for a model with fewer, so that the bands of a large field do not fill the file.
_LEAST_CONTROLS = 20
_MOST_RUNS = 24


def forecast(context: Context, estimate: Estimate, trajectories: Trajectories, analysis: Group) -> Group:
    group, view, times = Group(coords={"time": context.times}), estimate.view, context.times
    if truth := trajectories.truth:
        for title, run in (("background", trajectories.background), ("analysis", analysis)):
            group.add(f"error_{title}", "time", relative_errors(run, truth), f"relative ℓ2 error of the {title}")
    conditions = np.unique(estimate.observations.readings.conditions, axis=0)[:_MOST_RUNS]
    per_output = len(times) * max(view.controls.size, _LEAST_CONTROLS)
    if per_output * len(view.outputs) * len(conditions) <= _MOST_VALUES:
        curves = np.array([_curves(estimate, view, times, row) for row in conditions])
        group.coords["output"] = np.array(context.output_labels())
        group.add("prediction", "run time output", curves[:, 0], "fitted outputs; the log, with transform: log")
        group.add("prediction_std", "run time output", curves[:, 1], "standard deviation of the fitted outputs")
        for name, values in zip(context.spec.data.conditions if context.spec.data else (), conditions.T, strict=True):
            group.add(f"condition_{name}", "run", values, name)
    else:
        group.leave_out("prediction", TOO_LARGE)
    states = trajectories.view.using(integrator=view.machinery.integrator)
    if per_output * len(states.outputs) <= _MOST_VALUES:
        group.coords["state"] = np.array(trajectories.labels())
        spread = _curves(estimate, states, times, states.outputs.conditions[0])[1]
        group.add("state_std", "time state", spread, "standard deviation of the analysis")
    else:
        group.leave_out("state_std", TOO_LARGE)
    group.attrs["quantile"] = estimate.quantile
    return group


def _curves(estimate: Estimate, view: ModelView, times: Floats, conditions: Floats) -> Floats:
    """(2, time, output): the outputs, and their standard deviations by the delta method."""
    readings = replace(view.outputs, conditions=np.tile(conditions, (len(view.outputs), 1))).at(times)
    linearization = view.select(readings).linearize(estimate.control)
    std = np.sqrt(estimate.information.variance_of(linearization.matrix())) * (1 if estimate.noise_known else np.nan)
    return np.stack([linearization.values, std]).reshape(2, len(times), -1)
