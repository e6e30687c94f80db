"""Sweeps against closed forms, plain linear algebra, and the place stage."""

import numpy as np
import pytest
from models import CONFIGS, linearized, ode, pde

from fsmcli import Experiment, InputError


def grid(start, end, step):
    return {"t1": {"start": start, "end": end, "step": step}, "t2": {"start": start, "end": end, "step": step}}


def decay(t):
    return 2 * np.exp(-t), np.exp(-t), 2 * t * np.exp(-t)


def quadratic(t):
    return 2 / (1 + 2 * t), 1 / (1 + 2 * t) ** 2, 4 * t / (1 + 2 * t) ** 2


@pytest.mark.parametrize(("name", "solution"), [("decay", decay), ("quadratic_decay", quadratic)])
@pytest.mark.parametrize(("h", "slope"), [("x", np.ones_like), ("x**3", lambda x: 3 * x**2)])
def test_scalar_models_equal_their_closed_forms(name, solution, h, slope):
    result = Experiment(CONFIGS / f"{name}.yaml", [f"observe={{z: {{expr: {h}}}}}"]).sweep()
    (x1, u1, v1), (x2, u2, v2) = map(solution, np.meshgrid(result["sweep/t1"], result["sweep/t2"], indexing="ij"))
    h1, h2, cross = slope(x1), slope(x2), u1 * v2 - u2 * v1
    np.fill_diagonal(cross, np.nan)
    expected = np.array([[v2 / h1, -v1 / h2], [-u2 / h1, u1 / h2]]) / cross
    np.testing.assert_allclose(result["sweep/log_det"], np.log((h1 * h2 * cross) ** 2), atol=1e-6, rtol=0)
    np.testing.assert_allclose(
        result["sweep/estimate_sensitivity"], expected.transpose(2, 3, 0, 1), rtol=1e-6, atol=1e-12
    )


def test_the_best_pair_is_beside_the_rules_even_off_the_grid():
    settings = ["observe=[x]", "sweep={t1: {start: 0.1, end: 3, step: 0.2}, t2: {start: 0.1, end: 3, step: 0.2}}"]
    summary = Experiment(CONFIGS / "decay.yaml", settings).sweep().summary["sweep"]
    assert summary["best"]["times"] == [0.1, 1.1]
    assert summary["rule"]["times"] == [0.1, 1.0]
    assert np.exp(summary["rule"]["log_det"]) == pytest.approx(0.35900223, rel=1e-6)
    assert summary["singular"] == 15


@pytest.mark.parametrize("precision", [0, 100])
def test_several_outputs_with_correlated_noise_and_a_prior(precision):
    covariance = np.array([[0.04, 0.03], [0.03, 0.09]])
    model = {"matrix": [[0.9, 0.2, 0], [-0.1, 0.8, 0.3], [0.2, 0, 0.7]], "initial": {"x": [1, 2, 3]}}
    observed = np.array([[1, 0, 0.5], [0, 1, 0]])
    spec = {
        "model": model,
        "unknowns": {"x": {"prior": {"sd": precision**-0.5}} if precision else {}},
        "time": {"end": 4, "step": 1},
        "observe": {"z": {"matrix": observed.tolist(), "noise": {"covariance": covariance.tolist()}}},
    }
    result = Experiment(spec).sweep()
    rows = np.vstack([observed @ np.linalg.matrix_power(model["matrix"], power) for power in (3, 1)])
    pulled = rows.T @ np.kron(np.eye(2), np.linalg.inv(covariance))
    expected = np.linalg.solve(pulled @ rows + precision * np.eye(3), pulled)
    np.testing.assert_allclose(result["sweep/estimate_sensitivity"][3, 1], expected, rtol=1e-10)
    assert result["sweep/log_det"][3, 1] == pytest.approx(np.linalg.slogdet(pulled @ rows)[1])
    assert np.isnan(np.diag(result["sweep/log_det"])).all()


def test_units_do_not_make_a_pair_singular():
    spec = ode({"x": "k * 1e9 * x"}, {"x": 2e8}, {"k": -1e-9}, ["x", "k"], 3)
    assert Experiment(spec).sweep().summary["sweep"]["singular"] == 11


@pytest.mark.parametrize("unknowns", [["a", "b"], ["x", "a", "b"]])
def test_controls_that_no_pair_separates_are_nan_everywhere(unknowns):
    result = Experiment(ode({"x": "a * b * x"}, {"x": 2}, {"a": -2, "b": 0.3}, unknowns, 3)).sweep()
    assert np.isnan(result["sweep/log_det"]).all() and np.isnan(result["sweep/estimate_sensitivity"]).all()
    assert result.summary["sweep"]["best"] is None
    assert "No pair" in result.warnings[-1]


def test_a_reading_without_noise_gets_no_weight():
    spec = ode({"x": "a"}, {"x": 0}, {"a": 2}, ["a"], 1, observe={"x": {"noise": {"relative": 0.1}}})
    result = Experiment(spec).sweep()
    np.testing.assert_allclose(result["sweep/estimate_sensitivity"][0, 5, 0], [0, 2], atol=1e-8)
    assert any("no weight" in warning for warning in result.warnings)


def test_a_map_is_swept_only_on_its_steps():
    spec = {
        "model": {"updates": {"x": "a * x"}, "initial": {"x": 1}, "parameters": {"a": 0.9}},
        "unknowns": ["x", "a"],
        "time": {"end": 4, "step": 1},
        "sweep": grid(0, 4, 0.5),
    }
    with pytest.raises(InputError, match="between two steps"):
        Experiment(spec).sweep()


def heat(unknowns, observe, **sections):
    observe = {"u": {"noise": {"relative": 0.05, "sd": 0.01}, **observe}}
    model = ({"u": "k * dxx(u) - dx(u)"}, {"u": {"neumann": 0}}, {"u": "2 + cos(3 * x)"}, {"k": 0.02})
    return pde(*model, unknowns, 0.2, 17, observe=observe, sweep=grid(0.02, 0.1, 0.04), **sections)


SMOOTH = {"prior": {"sd": 0.5, "length": 0.2}}


@pytest.mark.parametrize(
    "spec",
    [
        heat(["u"], {}),
        heat(["u", "k"], {}),
        heat(["u"], {"every": 4}),
        heat({"u": SMOOTH}, {}),
        heat({"u": SMOOTH | {"scale": "log"}}, {"every": 4}),
        heat({"u": {"prior": {"sd": 0.5}}, "k": {}}, {"every": 4}),
    ],
)
def test_a_fields_pair_is_what_place_finds_for_those_times(spec):
    sweep = Experiment(spec).sweep()
    place = Experiment(spec | {"place": {"times": [0.02, 0.1]}}).place()
    found = {name: array.values[2, 0] for name, array in sweep.groups["sweep"].arrays.items()}
    assert found["rank"] == place.summary["place"]["rank"]
    assert found["log_det"] == pytest.approx(place.summary["place"]["log_det"] or np.nan, nan_ok=True)
    assert found["estimate_sensitivity_norm"] == pytest.approx(
        np.linalg.norm(place["place/estimate_sensitivity"]), nan_ok=True
    )
    if isinstance(spec["unknowns"], dict):
        assert found["posterior_variance"] == pytest.approx(np.mean(place["place/std"][:17] ** 2))


@pytest.mark.parametrize("every", [1, 4])
def test_a_fields_norm_is_that_of_the_truncated_pseudo_inverse(every):
    spec = heat(["u"], {"noise": {"sd": 0.1}, "every": every}, invert={"truncate": 0.5})
    rows = linearized(spec, [0.06, 0.1])[1].reshape(-1, 17)
    found = Experiment(spec).sweep()["sweep/estimate_sensitivity_norm"][1, 2]
    assert found == pytest.approx(np.linalg.norm(np.linalg.pinv(rows, 0.5)))


def test_enough_modes_give_the_posterior_variance_of_all():
    spec = heat({"u": {"prior": {"sd": 0.05, "length": 0.5}}}, {})
    whole, reduced = Experiment(spec).sweep(), Experiment(spec, ["sweep.modes=10"]).sweep()
    np.testing.assert_allclose(reduced["sweep/posterior_variance"], whole["sweep/posterior_variance"], rtol=0.01)
    assert reduced["sweep/rank"].max() == 10 and np.isnan(reduced["sweep/log_det"]).all()
    assert any("10 smoothest modes" in warning for warning in reduced.warnings)
