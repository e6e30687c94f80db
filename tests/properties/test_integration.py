"""Every solver agrees with quadrature or a closed form, in any units, from any origin and beside any other state."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest
from models import model_of, ode, pde
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import erf, expit

# Each shape as a user writes it, and as a function. The last ones are pulses.
SHAPES = {
    "(1 + tanh(s)) / 2": lambda s: (1 + np.tanh(s)) / 2,
    "erfc(s) / 2": lambda s: (1 - erf(s)) / 2,
    "1 / (1 + exp(s))": lambda s: expit(-s),
    "exp(s) / (1 + exp(s))": expit,
    "0.5 + atan(s) / pi": lambda s: 0.5 + np.arctan(s) / np.pi,
    "s / sqrt(1 + s**2)": lambda s: s / np.hypot(1, s),
    "exp(-exp(-s))": lambda s: np.exp(-np.exp(min(-s, 50))),
    "clip(s, 0, 1)": lambda s: np.clip(s, 0, 1),
    "exp(-s**2)": lambda s: np.exp(-(s**2)),
    "1 / cosh(s)**2": lambda s: 4 * expit(2 * s) * expit(-2 * s),
    "1 / (1 + s**4)": lambda s: 1 / (1 + s**4),
    "max(0, 1 - abs(s))": lambda s: max(0, 1 - abs(s)),
    "max(0, 1 - s**2)": lambda s: max(0, 1 - s**2),
}
FRACTIONS = np.array([0.25, 0.5, 0.75, 1])
PIECES = np.concatenate([-np.logspace(7, 0, 15), [0], np.logspace(0, 7, 15)])


@dataclass
class Switched:
    """x' = a shape(s) − k x from x = 0, with s = (clock − lag) / w. Over the span, the clock runs from 0 to 1."""

    shape: str
    lag: float
    width: float
    decay: float

    @classmethod
    def draw(cls, rng, narrowest):
        return cls(
            rng.choice(list(SHAPES)), rng.uniform(0.02, 0.9), 10 ** rng.uniform(narrowest, -1), rng.uniform(0, 3)
        )

    def exact(self):
        """x and ∂x/∂lag for a = 1, (times, 2). Integration by parts gives the derivative from x itself."""
        shape = SHAPES[self.shape]
        rows = []
        for time in FRACTIONS:

            def integrand(earlier, time=time):
                return np.exp(self.decay * (earlier - time)) * shape((earlier - self.lag) / self.width)

            edges = np.unique(np.clip(self.lag + self.width * PIECES, 0, time))
            value = sum(quad(integrand, *piece, epsabs=1e-15, epsrel=1e-10)[0] for piece in pairwise(edges))
            rows.append([value, integrand(0) - integrand(time) + self.decay * value])
        return np.array(rows)

    def errors(self, rng, solver, *, on_grid=False):
        """The model in random units, with its errors in x, in the tangent and in the adjoint."""
        span = 10 ** rng.uniform(-4, 6)
        size = 10 ** rng.uniform(-6, 6)
        origin = span * rng.choice([0, -3.7, 120])
        parameters = {"lag": self.lag, "w": self.width, "a": size / span, "k": self.decay / span}
        parameters |= {"span": span, "origin": origin}
        equations = {"u": f"a * ({self.shape}) - k * u", "clock": "1 / span", "other": "-other / span"}
        initial = {"u": 0, "clock": 0, "other": 10 ** rng.uniform(-9, 9)}
        if on_grid:
            equations["u"] += " + dxx(u) / span"
            spec = pde(equations, {"u": {"neumann": 0}}, initial, parameters, ["lag", "u"], 1, 5)
            spec["observe"] = {"u": {"at": [[0.5]]}}
        else:
            spec = ode(equations, initial, parameters, ["lag"], 1, observe=["u"])
        spec["model"]["define"] = {"s": f"({rng.choice(['clock', '(t - origin) / span'])} - lag) / w"}
        spec["time"] = {"start": origin, "end": origin + span, "step": span / 4}
        spec["solver"] = {key: span * value if key == "step" else value for key, value in solver.items()}
        model = model_of(spec)
        found = model.select(model.outputs.at(origin + span * FRACTIONS)).linearize(model.controls.background)
        column = list(model.controls.labels).index("lag")
        computed = np.column_stack([found.values, found.matrix()[:, column], found.transpose(np.eye(4))[column]])
        exact = self.exact()[:, [0, 1, 1]]
        scales = np.maximum(np.abs(exact).max(axis=0), np.abs(exact[:, 0]).max())
        return model, np.abs(computed / size - exact).max(axis=0) / scales


@pytest.mark.parametrize("solver", [{}, {"method": "cvodes"}], ids=["auto", "cvodes"])
def test_an_adaptive_solver_follows_any_steep_transition(rng, solver):
    problem = Switched.draw(rng, narrowest=-4.5)
    _, errors = problem.errors(rng, solver)
    assert np.all(errors < [1e-7, 1e-3, 1e-3]), problem


def test_an_adaptive_solver_follows_a_wide_transition_with_or_without_restarts(rng):
    problem = Switched.draw(rng, narrowest=-2)
    problem.width *= 4
    _, errors = problem.errors(rng, {"method": rng.choice(["auto", "cvodes"])})
    assert np.all(errors < [1e-7, 1e-4, 1e-4]), problem


def test_a_steep_transition_on_a_grid(rng):
    problem = Switched.draw(rng, narrowest=-4)
    _, errors = problem.errors(rng, {}, on_grid=True)
    assert np.all(errors < [1e-6, 1e-3, 1e-3]), problem


def test_a_chosen_step_resolves_a_steep_transition(rng):
    problem = Switched.draw(rng, narrowest=-2.5)
    if "clip" in problem.shape or "max" in problem.shape:  # These take about a million steps.
        problem.shape = "exp(-s**2)"
    _, errors = problem.errors(rng, {"method": rng.choice(["rk4", "rk8"])})
    assert np.all(errors < [1e-5, 5e-3, 5e-3]), problem


def test_a_given_step_is_accurate_or_the_user_is_told(rng):
    problem = Switched.draw(rng, narrowest=-6)
    solver = {"method": rng.choice(["ssprk3", "rk4", "rk8"]), "step": 1 / rng.integers(40, 400)}
    # On the grid, a longer step would be near its stability limit.
    model, errors = problem.errors(rng, solver, on_grid=rng.random() < 0.3 and solver["step"] < 0.014)
    if model.transition_warning:
        assert model.check_step().passed is False
    else:
        assert np.all(errors < 1e-2), problem


def test_differences_depend_on_no_unit_origin_or_zero(rng, tmp_path):
    """x' = −k x + r once t has passed `lag`, in code that cannot be traced."""
    span = 10 ** rng.uniform(-9, 9)
    size = 10 ** rng.uniform(-9, 9)
    origin = span * rng.choice([0, -0.4, 1000])
    decay = rng.choice([0, 1e-18, 1e-7, 1.3])
    source = rng.choice([0, 1e-15, 0.7])
    (tmp_path / "own.py").write_text("def f(t, x, k, r, lag):\n    return [-k * x[0] + (r if t > lag else 0), 0]\n")
    parameters = {"k": decay / span, "r": source * size / span, "lag": origin + 0.4 * span}
    initial = {"x": size, "other": 10 ** rng.uniform(-9, 9)}
    spec = ode(None, initial, parameters, ["k", "r", "lag"], 1, observe=["x"])
    spec["model"]["python"] = f"{tmp_path / 'own.py'}:f"
    spec["time"] = {"start": origin, "end": origin + span, "step": span / 2}
    model = model_of(spec)
    found = model.select(model.outputs.at([origin + span])).linearize(model.controls.background).matrix()[0]

    def moment(power):
        return quad(lambda age: age**power * np.exp(-decay * age), 0, 0.6)[0]

    exact = [-np.exp(-decay) - source * moment(1), moment(0), -source * np.exp(-0.6 * decay)]
    assert_allclose(found * [1 / span / size, 1 / span, span / size], exact, rtol=1e-5, atol=1e-7)
