"""One of the ODE problems' sensitivities by diffrax, printed as JSON: a process for `odes` to time."""

import json
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.ode_problems import PROBLEMS

jax.config.update("jax_enable_x64", True)


def lotka_volterra(t, x, p):
    return jnp.array([(p[0] - p[1] * x[1]) * x[0], (p[3] * x[0] - p[2]) * x[1]])


def robertson(t, x, p):
    first, second = p[2] * x[1] * x[2] - p[0] * x[0], p[1] * x[1] ** 2
    return jnp.array([first, -first - second, second])


def lorenz96(t, x, p):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p[0]


def main(index):
    problem, rate = PROBLEMS[index], (lotka_volterra, robertson, lorenz96)[index]
    values, size = problem.initial | problem.parameters, len(problem.initial)
    solver = diffrax.Kvaerno5() if problem.jacobian else diffrax.Tsit5()
    options = {
        "saveat": diffrax.SaveAt(ts=problem.times),
        "stepsize_controller": diffrax.PIDController(1e-10, 1e-14 if problem.jacobian else 1e-10),
        "adjoint": diffrax.ForwardMode(),
        "max_steps": 100_000,
    }

    def solve(control):
        given = values | dict(zip(problem.unknowns, control, strict=True))
        both = jnp.array(list(given.values()))
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rate), solver, 0, problem.times[-1], None, both[:size], both[size:], **options
        ).ys

    slopes = jax.jit(jax.jacfwd(solve))(jnp.array([values[name] for name in problem.unknowns]))
    print(json.dumps(np.asarray(slopes).tolist()))


main(int(sys.argv[1]))
