"""ODE sensitivities at 20 times, each solver at its fastest setting that errs by less than 1e-6.

The error is the largest in any control's sensitivities, relative to their largest value. LSODA is
`scipy.integrate.odeint` on a hand-written system. The whole-process peer is diffrax.
"""

import json
import tempfile
import warnings
from itertools import count
from pathlib import Path

import numpy as np
import yaml
from scipy.integrate import odeint, solve_ivp

from benchmarks.common import against, fastest, model_of, process, require
from benchmarks.ode_problems import PROBLEMS
from fsmcli import open_result

ERROR = 1e-6
TOLERANCES = 10.0 ** -np.arange(5, 12.1, 0.5)


def reference(problem):
    """(times, z), by a method that neither contender uses."""
    method, span = "Radau" if problem.jacobian else "DOP853", (0, problem.times[-1])
    options = {"rtol": 1e-11, "atol": 1e-18} if problem.jacobian else {"rtol": 1e-13, "atol": 1e-13}
    return solve_ivp(lambda t, z: problem.written_out(z, t), span, problem.start, method, problem.times, **options).y.T


def first_accurate(attempts, error):
    """The first of (setting, solve) that is accurate enough."""
    for setting, solve in attempts:
        if error(solve()) < ERROR:
            return setting, solve
    return require(False, "no setting is accurate enough")


def by_lsoda(problem, exact, error):
    times, size, best = np.r_[0, problem.times], len(problem.initial), []
    for jacobian in {None, problem.jacobian}:

        def attempt(rtol, jacobian=jacobian):
            options = {"Dfun": jacobian, "rtol": rtol, "atol": rtol * np.abs(exact).max(axis=0), "mxstep": 20_000}
            return rtol, lambda: odeint(problem.written_out, problem.start, times, **options)[1:, size:]

        best.append(fastest(first_accurate(map(attempt, TOLERANCES), error)[1], 20)[0])
    return min(best)


def by_fsm(problem, error):
    def attempt(solver):
        model = model_of(problem.spec, f"solver={json.dumps(solver)}")
        predictor, calls = model.select(model.outputs.at(problem.times)), count()
        # A new control at each call, so that nothing is remembered.
        return solver, lambda: predictor.linearize(model.controls.background * (1 + 1e-14 * next(calls))).matrix()

    solver, solve = first_accurate((attempt({"rtol": rtol}) for rtol in TOLERANCES.tolist()), error)
    return fastest(solve, 20 if len(problem.unknowns) > 20 else 1500)[0], solver


def whole_processes(problem, index, solver, error):
    with tempfile.TemporaryDirectory() as folder:
        spec, result = Path(folder) / "spec.yaml", Path(folder) / "result.h5"
        spec.write_text(yaml.safe_dump(problem.spec | {"solver": solver}, sort_keys=False))
        ours = process("-m", "fsmcli", "sensitivities", spec, "--no-plots", "-o", result, repeats=3)
        theirs = process("-m", "benchmarks.with_diffrax", index, repeats=2)
        errors = error(open_result(result)["sensitivities/doutput"][1:]), error(np.array(theirs.summary))
    require(max(errors) < 10 * ERROR, f"{problem.name}: errors {errors}")
    check = "errors {:.0e} and {:.0e}".format(*errors)
    return against(f"{problem.name}, whole process", ours.seconds, theirs.seconds, "diffrax", 5, check)


def rows():
    warnings.simplefilter("ignore")
    for index, problem in enumerate(PROBLEMS):
        exact = reference(problem)
        slopes = exact[:, len(problem.initial) :].reshape(-1, len(problem.unknowns))

        def error(found, slopes=slopes):
            return (np.abs(found.reshape(slopes.shape) - slopes).max(axis=0) / np.abs(slopes).max(axis=0)).max()

        ours, solver = by_fsm(problem, error)
        check = f"both below 1e-6; rtol {solver['rtol']:.2g}"
        yield against(f"{problem.name}, one solve", ours, by_lsoda(problem, exact, error), "LSODA", 3, check)
        yield whole_processes(problem, index, solver, error)
