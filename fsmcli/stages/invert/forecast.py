"""The group `forecast`: the fitted outputs over time with their bands, and a twin's forecast errors."""

import numpy as np

from fsmcli.hints import Floats
from fsmcli.inversion.estimate import Estimate
from fsmcli.results.tree import Group
from fsmcli.stages.arrays import TOO_LARGE, output_labels, state_labels, store_conditions
from fsmcli.stages.forecast_errors import forecast_states, largest_error, state_errors
from fsmcli.stages.setup import Setup
from fsmcli.stages.trajectories import Trajectories

# The number of sensitivities behind the bands, above which the bands are not worth their time.
_MOST_VALUES = 2e7
# A model with fewer controls counts as having this many, so that the bands of a large field do not fill the file.
_LEAST_CONTROLS = 20
_MOST_RUNS = 24


def forecast(setup: Setup, estimate: Estimate, trajectories: Trajectories, analysis: Group) -> Group:
    times = setup.times
    model = estimate.model
    group = Group(coords={"time": times}, attrs={"quantile": estimate.largest_quantile})
    if truth := trajectories.truth:
        names = forecast_states(setup.symbolic)
        group.coords["state_name"] = np.array(names, dtype=str)
        for title, run in (("background", trajectories.background), ("analysis", analysis)):
            errors = state_errors(run, truth, names)
            group.add(f"state_error_{title}", "time state_name", errors, f"relative ℓ2 error of the {title}")
            group.add(f"error_{title}", "time", largest_error(errors), f"the {title}'s largest relative ℓ2 error")

    values_per_output = len(times) * max(setup.controls.size, _LEAST_CONTROLS)
    runs = setup.conditions.runs_of_data()[:_MOST_RUNS]
    if values_per_output * len(model.outputs) * len(runs) <= _MOST_VALUES:
        bands = [estimate.forecast(model, model.outputs.under(run).at(times)) for run in runs]
        shape = (len(runs), len(times), -1)
        dims = "run time output"
        group.coords["output"] = np.array(output_labels(model))
        values = np.reshape([band.values for band in bands], shape)
        group.add("prediction", dims, values, "fitted outputs; the log, with transform: log")
        std = np.reshape([band.std for band in bands], shape)
        group.add("prediction_std", dims, std, "standard deviation of the fitted outputs")
        _store_quantiles(group, "prediction_quantile", dims, np.reshape([band.quantiles for band in bands], shape))
        store_conditions(group, "run", model, runs)
    else:
        group.leave_out("prediction", TOO_LARGE)

    states = model.observing(setup.symbolic.every_state)
    if values_per_output * len(states.outputs) <= _MOST_VALUES:
        band = estimate.forecast(states, states.outputs.at(times))
        group.coords["state"] = np.array(state_labels(setup.symbolic))
        group.add("state_std", "time state", band.std.reshape(len(times), -1), "standard deviation of the analysis")
        _store_quantiles(group, "state_quantile", "time state", band.quantiles.reshape(len(times), -1))
    else:
        group.leave_out("state_std", TOO_LARGE)
    return group


def _store_quantiles(group: Group, name: str, dims: str, quantiles: Floats) -> None:
    """They are stored only where the group's one `quantile` does not hold for them all."""
    if not np.allclose(quantiles, float(group.attrs["quantile"])):
        group.add(name, dims, quantiles, "half of the 95% band, in standard deviations")
