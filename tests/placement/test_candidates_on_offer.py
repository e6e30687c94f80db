"""Which readings a design may use, and what its certificate then holds against."""

import numpy as np
import pytest
from models import linearized, ode, pde

from fsmcli import Experiment
from fsmcli.errors import InputError

RELATIVE = {"noise": {"relative": 0.05}}


def exponential(rate, observe, **place):
    spec = ode({"n": "r * n"}, {"n": 3}, {"r": rate}, ["n", "r"], 25, 1, observe=observe)
    return Experiment(spec | {"place": {"method": "D", "count": 2} | place})


@pytest.mark.parametrize("transform", [{}, {"transform": "log"}])
@pytest.mark.parametrize("noise", [{"relative": 0.05}, {"relative": 0.05, "sd": 1e-6}])
def test_the_start_of_a_growth_over_twenty_decades_is_used(transform, noise):
    """log n is a straight line, so its slope is best read at the two ends."""
    experiment = exponential(1.9, {"n": {"noise": noise} | transform})
    result = experiment.place()
    place = result.summary["place"]
    assert place["times"] == [0, 25]
    assert place["std"]["r"] == pytest.approx(0.05 * np.sqrt(2) / 25, rel=1e-6)
    assert place["efficiency"] == pytest.approx(1, abs=1e-4)
    assert result.warnings == ()
    assert experiment.sweep().summary["sweep"]["best"]["times"] == [0, 25]


def test_there_is_no_certificate_against_readings_that_round_off_hides():
    place = exponential(-1.9, {"n": RELATIVE}).place().summary["place"]
    assert place["times"] == [0, 16]
    assert place["efficiency"] is None
    assert "round-off hides the value of 9" in place["certificate"]
    narrowed = exponential(-1.9, {"n": RELATIVE}, window=[0, 16]).place().summary["place"]
    assert narrowed["efficiency"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("transform", [{}, {"transform": "log"}])
def test_a_zero_that_cancellation_has_blurred_is_not_taken_for_a_small_value(transform):
    result = exponential(0.1, {"gain": {"expr": "0.1 * n - 0.3"} | RELATIVE | transform}).place()
    assert result.summary["place"]["times"] == [1, 25]
    assert "gain at t = 0" in result.warnings[0]


def test_a_spacing_holds_across_a_periodic_seam():
    """The bump straddles the seam in x, and its best two points are neighbours there."""
    initial = {"u": "exp(2 * cos(2 * pi * (x + 0.05))) * (1 + y)"}
    sides = {"left": "periodic", "right": "periodic", "bottom": {"neumann": 0}, "top": {"neumann": 0}}
    place = {"method": "D", "choose": "sensors", "times": [1], "count": 2, "min_spacing": {"space": 0.25}}
    spec = pde({"u": "-k * u"}, {"u": sides}, initial, {"k": 1}, ["k"], 1, [10, 3], place=place)
    first, second = Experiment(spec).place().summary["place"]["sensors"]
    assert {first["y"], second["y"]} == {0.5, 1}


def unseen(unknowns, **place):
    equations = {"p": "-a * p", "q": "-b * q"}
    return Experiment(ode(equations, {"p": 2, "q": 3}, {"a": 1, "b": 2}, unknowns, 1, observe=["p"], place=place))


@pytest.mark.parametrize(
    "place",
    [{}, {"method": "D"}, {"times": [1]}, {"method": "A", "robust": "average"}, {"precision": {"b": 0.01}}],
)
def test_candidates_that_tell_nothing_are_refused_even_with_a_prior(place):
    prior = {"prior": {"sd": 0.2}}
    with pytest.raises(InputError, match="unknowns: no candidate observation depends on it"):
        unseen({"b": prior}, **place).place()
    with pytest.raises(InputError, match="target: no candidate observation depends on it"):
        unseen({"a": prior, "b": prior}, target=["b"], **place).place()


def test_a_robust_design_needs_only_some_draws_to_be_seen():
    unknowns = {"k": {"prior": {"sd": 0.5}}}
    spec = ode({"x": "-max(k - 1.1, 0) * x"}, {"x": 1}, {"k": 1}, unknowns, 1)
    result = Experiment(spec | {"place": {"method": "D", "robust": {"criterion": "average", "draws": 5}}}).place()
    assert result.summary["place"]["times"] == [1]


@pytest.mark.parametrize(
    ("key", "text", "is_value"),
    [
        ("exclude", "m < 0.2", True),
        ("exclude", "t > 3 and abs(m) >= 0.7", True),
        ("cost", "where(m < 0.2, 5, 1)", True),
        ("exclude", "m and t > 3", False),
        ("exclude", "m == 0", False),
        ("cost", "1 + 4 * m", False),
    ],
)
def test_an_observable_that_is_taken_for_its_value_gets_a_warning(key, text, is_value):
    experiment = exponential(-0.1, {"n": {}, "m": {"expr": "2 * n"}}, choose="readings", **{key: text})
    for result in (experiment.place(), experiment.check()):
        assert any("observe.m.limits" in warning for warning in result.warnings) == is_value


def test_a_value_that_excludes_everything_is_explained():
    with pytest.raises(InputError, match="n is not the value of n"):
        exponential(-0.1, {"n": {}}, exclude="n < 2").place()


def test_a_growth_over_sixty_decades_is_solved_accurately_from_its_start():
    spec = ode({"n": "r * n"}, {"n": 3}, {"r": 6}, ["r"], 25, 1, observe={"n": {"transform": "log"}})
    values, _ = linearized(spec, [0, 25])
    assert values[:, 0] == pytest.approx(np.log(3) + np.array([0, 150]), abs=1e-6)
