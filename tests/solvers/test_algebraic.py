"""Algebraic variables: their first values, their course, and the test of the index."""

import numpy as np
import pytest
from models import linearized, ode
from numpy.testing import assert_allclose
from scipy.special import lambertw

from fsmcli.errors import InputError, NumericalError


def alone(algebraic, guess):
    model = {"algebraic": algebraic, "initial": dict.fromkeys(algebraic, guess), "parameters": {"a": 2}}
    return {"model": model, "unknowns": ["a"]}


def beside(equations, algebraic, initial, end=1, **sections):
    spec = ode(equations, initial, {"a": 2}, ["a"], end, **sections)
    spec["model"]["algebraic"] = algebraic
    return spec


@pytest.mark.parametrize(
    ("expression", "guess", "root", "slope"),
    [
        ("z**3 + z + a", 1e9, -1, -0.25),
        ("z**2 - a", 0, 2**0.5, 8**-0.5),
        ("z**2 - a", -3, -(2**0.5), -(8**-0.5)),
        ("exp(z) - a", 500, np.log(2), 0.5),
        ("atan(z - a)", 500, 2, 1),
        ("log(z) - a", -3, np.exp(2), np.exp(2)),
        ("z - 1e-20 / z + a", 1, 5e-21, -2.5e-21),
    ],
)
def test_a_root_from_a_poor_guess(expression, guess, root, slope):
    with np.errstate(all="ignore"):
        values, jacobian = linearized(alone({"z": expression}, guess), [0])
    assert_allclose([values.item(), jacobian.item()], [root, slope], rtol=1e-10)


def test_one_variable_keeps_its_sign_while_another_has_far_to_go():
    with np.errstate(all="ignore"):
        values, _ = linearized(alone({"h": "h - 1e-20 / h + a", "z": "exp(z) - 1e6"}, 1), [0])
    assert_allclose(values[0], [5e-21, np.log(1e6)], rtol=1e-10)


@pytest.mark.parametrize("guess", [0, 1e-7])
def test_the_protons_of_an_alkaline_solution(guess):
    """A base of 2 leaves 1.9 of hydroxide beside an acid of 0.1. From zeros, Newton's step leads to H < 0."""
    equilibria = {"H": "H + a - OH - A", "OH": "H * OH - 1e-14", "A": "H * A - 1e-3 * HA", "HA": "HA + A - 0.1"}
    with np.errstate(all="ignore"):
        values, jacobian = linearized(alone(equilibria, guess), [0])
    assert_allclose([values[0, 0], jacobian[0, 0, 0]], [1e-14 / 1.9, -1e-14 / 1.9**2], rtol=1e-9)


def test_a_course_in_closed_form():
    """With x = z + log z and x' = −a, z is Lambert's W of eˣ."""
    times = np.array([0, 0.3, 1])
    values, jacobian = linearized(beside({"x": "-a"}, {"z": "z + log(z) - x"}, {"x": 1, "z": 40}), times)
    z = lambertw(np.exp(1 - 2 * times)).real
    assert_allclose(values[:, 1], z, rtol=1e-9)
    assert_allclose(jacobian[:, 1, 0], -times * z / (1 + z), atol=1e-9)


def test_after_a_switch_the_root_keeps_its_sign_and_may_be_far():
    algebraic = {"h": "h - 1e-20 / h - where(t < 0.5, a, -a)", "z": "exp(z) - where(t < 0.5, 1, 1e6)"}
    values, _ = linearized(beside({"x": "z"}, algebraic, {"x": 0, "h": 1, "z": 1}), [0.25, 1])
    assert_allclose(values[1], [np.log(1e3), 5e-21, np.log(1e6)], rtol=1e-8)


def test_a_net_flux_that_dies_away_and_leaves_a_total():
    spec = beside({"A": "-v", "B": "v"}, {"v": "v + v**3 - a * A + B"}, {"A": 3, "B": 0, "v": 0})
    values, jacobian = linearized(spec | {"place": {"times": "inf"}}, [np.inf])
    assert_allclose(values[0], [1, 2, 0], atol=1e-9)
    assert_allclose(jacobian[0, :, 0], [-1 / 3, 1 / 3, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        (beside({"x": "z"}, {"z": "x - a * t"}, {"x": 0, "z": 0}), InputError, "algebraic.z: this equation holds no"),
        (
            alone({"u": "u - a", "v": "u**2 - 1", "w": "w - v"}, 1),
            InputError,
            r"algebraic.u and model.algebraic.v hold",
        ),
        (alone({"u": "u + v - a", "v": "(u + v)**2 - 4", "w": "w - u"}, 1), InputError, r"\.u and \S+\.v are not"),
        (alone({"z": "(z - a)**2"}, 1), NumericalError, "model.algebraic.z by the algebraic variables is singular"),
        (alone({"z": "exp(z) + a"}, 1), NumericalError, "No simple root of model.algebraic.z"),
        (beside({"x": "-a"}, {"z": "z**2 - x"}, {"x": 1, "z": 1}), NumericalError, "t = 0.5, where z = .* may end"),
    ],
)
def test_what_cannot_be_solved_is_named(spec, error, message):
    with np.errstate(all="ignore"), pytest.raises(error, match=message):
        linearized(spec, [spec.get("time", {"end": 0})["end"]])
