"""A whole fit in one process: from the spec to estimates, standard errors, bands and ∂c/∂z.

The peer is `scipy.optimize.least_squares` over `solve_ivp`, for the estimates alone, with the fastest of three
integrators at the loosest tolerance that reaches the same sum of squares to 1e-6. It needs FSM_REFERENCE_DATA.
"""

import os
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from benchmarks.common import Row, against, fastest, require
from fsmcli import Experiment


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

    return 2 * least_squares(residuals, guess, x_scale="jac", method="lm", max_nfev=600).cost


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
        ours, result = fastest(lambda spec=spec: Experiment(spec).invert(), 7)
        rss, peers = result.summary["invert"]["rss"], []
        for method in ("RK45", "DOP853", "LSODA"):
            for rtol in (1e-6, 1e-7, 1e-8, 1e-9, 1e-10):
                theirs, reached = fastest(
                    lambda arguments=(path, start, model, rate, method, rtol): by_scipy(*arguments), 2
                )
                if abs(reached / rss - 1) < 1e-6:
                    peers.append((theirs, f"{method} at {rtol:g}"))
                    break
        require(peers, f"SciPy does not reach the sum of squares {rss} on {name}")
        yield against(name, ours, min(peers)[0], "SciPy", 5, f"both reach {rss:.6g}; {min(peers)[1]}")
