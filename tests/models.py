"""Short ways to build and run a model in a test."""

from pathlib import Path

import numpy as np

from fsmcli import Experiment
from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup

CONFIGS = Path(__file__).parents[1] / "configs"


def ode(equations, initial, parameters, unknowns, end, step=None, **sections):
    model = {"equations": equations, "initial": initial, "parameters": parameters}
    return {"model": model, "unknowns": unknowns, "time": {"end": end, "step": step or end / 10}, **sections}


def hybrid(equations, initial, parameters, events, end, unknowns=None, model=None, **sections):
    """An ODE with events. By default all its parameters are unknown. `model` holds further keys of that section."""
    spec = ode(equations, initial, parameters, unknowns or list(parameters), end, **sections)
    spec["model"] |= {"events": events, **(model or {})}
    return spec


def pde(equations, boundary, initial, parameters, unknowns, end, points, **sections):
    spec = ode(equations, initial, parameters, unknowns, end, **sections)
    axes = zip("xy", np.atleast_1d(points).tolist(), strict=False)
    spec["model"] |= {"grid": {name: {"end": 1, "points": count} for name, count in axes}, "boundary": boundary}
    return spec


def model_of(source, *settings):
    return Setup(load(source, settings)).model


def linearized(source, times, *settings):
    """The values (time, output) and sensitivities (time, output, control) at the background."""
    model = model_of(source, *settings)
    found = model.select(model.outputs.at(times)).linearize(model.controls.background)
    return found.values.reshape(len(times), -1), found.matrix().reshape(len(times), -1, model.controls.size)


def write_table(path, **columns):
    rows = np.column_stack(list(columns.values()))
    np.savetxt(path, rows, fmt="%.17g", delimiter=",", header=",".join(columns), comments="")
    return str(path)


def fit(source, *settings):
    result = Experiment(source, settings).invert()
    assert result.failure is None, result.failure
    return result
