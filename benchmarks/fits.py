"""A fit in one process, against `scipy.optimize.least_squares` over `solve_ivp`.

"Estimates" starts from a built model, as the peer does, and ends with standard errors. "Whole" starts from the
spec, and adds the bands and the exact ∂c/∂z. The peer gives the estimates alone, by the fastest of three
integrators at the loosest tolerance that agrees with ours to five digits. It needs FSM_REFERENCE_DATA.
"""

import os
from functools import partial
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from benchmarks.common import Row, against, fastest, require
from fsmcli import Experiment
from fsmcli.model import llvm
from fsmcli.spec.load import load
from fsmcli.stages.pipeline import Pipeline
from fsmcli.stages.setup import Setup


def pinene(t, y, p1, p2, p3, p4, p5):
    return (-(p1 + p2) * y[0], p1 * y[0], p2 * y[0] - (p3 + p4) * y[2] + p5 * y[4], p3 * y[2], p4 * y[2] - p5 * y[4])


def predation(t, y, alpha, beta, gamma, delta):
    return (delta * y[1] - gamma) * y[0], (alpha - beta * y[0]) * y[1]


PINENE = {
    "equations": {
        "y1": "-(p1 + p2) * y1",
        "y2": "p1 * y1",
        "y3": "p2 * y1 - (p3 + p4) * y3 + p5 * y5",
        "y4": "p3 * y3",
        "y5": "p4 * y3 - p5 * y5",
    },
    "initial": {"y1": 100, "y2": 0, "y3": 0, "y4": 0, "y5": 0},
    "parameters": {"p1": 0, "p2": 0, "p3": 0, "p4": 0, "p5": 0},
}
PREDATION = {
    "equations": {"lynx": "(delta * hare - gamma) * lynx", "hare": "(alpha - beta * lynx) * hare"},
    "initial": {"lynx": 4, "hare": 30},
    "parameters": {"alpha": 0.55, "beta": 0.028, "gamma": 0.84, "delta": 0.026},
}
CASES = (
    ("α-pinene", "cops_pinene.csv", "t", 0, PINENE, pinene),
    ("lynx and hare", "lynx_hare.csv", "year", 1900, PREDATION, predation),
)


def by_scipy(path, start, model, rate, method, rtol):
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    initial, guess = (np.array(list(model[key].values()), dtype=float) for key in ("initial", "parameters"))

    def residuals(parameters):
        run = solve_ivp(
            rate, (start, table[-1, 0]), initial, method, table[:, 0], args=parameters, rtol=rtol, atol=rtol
        )
        return (run.y.T - table[:, 1:]).ravel() if run.success else np.full(table[:, 1:].size, 1e6)

    return least_squares(residuals, guess, x_scale="jac", method="lm", ftol=1e-12, max_nfev=300).x


def peers(path, start, model, rate, answer):
    """The time, the name and the call of each integrator at the first tolerance that reaches the answer."""
    for method in ("RK45", "DOP853", "LSODA"):
        for rtol in 10.0 ** -np.arange(5, 13):
            peer = partial(by_scipy, path, start, model, rate, method, rtol)
            took, found = fastest(peer, 2)
            if np.abs(found / answer - 1).max() < 1e-5:
                yield took, f"{method} at {rtol:g}", peer
                break


def as_new_model(spec):
    """A process keeps the machine code of the equations that it has seen, so that is forgotten first."""
    llvm._compile.cache_clear()
    return Experiment(spec).invert()


def rows():
    if not (folder := os.environ.get("FSM_REFERENCE_DATA")):
        yield Row("fits", "skipped: FSM_REFERENCE_DATA is not set")
        return
    for name, file, column, start, model, rate in CASES:
        path = Path(folder) / file
        end = np.loadtxt(path, delimiter=",", skiprows=1)[-1, 0]
        spec = {
            "model": model,
            "unknowns": list(model["parameters"]),
            "time": {"start": start, "end": end, "step": (end - start) / 20},
        }
        spec["data"] = {"file": str(path), "columns": {"time": column}}
        answer = Experiment(spec).invert()["invert/estimate"]
        _, setting, peer = min(peers(path, start, model, rate, answer), default=(0, "", None))
        require(peer, f"SciPy does not reach our estimates of {name}")
        pipeline = Pipeline(Setup(load(spec)))
        works = [
            peer,
            lambda pipeline=pipeline: pipeline.fit().estimate.std,
            partial(as_new_model, spec),
            lambda spec=spec: Experiment(spec).invert(),
        ]
        # They take turns, so that all meet the same load on the host.
        theirs, alone, whole, again = np.min([[fastest(work, 2)[0] for work in works] for _ in range(15)], axis=0)
        yield against(f"{name}, estimates", alone, theirs, "SciPy", 5, f"equal to five digits; {setting}")
        yield against(f"{name}, whole", whole, theirs, "SciPy", 3, "")
        yield against(f"{name}, whole, equations compiled before", again, theirs, "SciPy", 3, "")
