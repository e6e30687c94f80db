"""A prior that is too wide to count beside the readings must not be taken for a narrow one."""

import pytest

from fsmcli import Experiment


@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize("sd", [1, 1e6])
def test_two_rates_that_only_their_priors_tell_apart(sd, matrix_free):
    spec = {
        "model": {"equations": {"x": "-(a + b) * x"}, "initial": {"x": 1}, "parameters": {"a": 0.3, "b": 0.2}},
        "unknowns": {name: {"prior": {"sd": sd}} for name in "ab"},
        "time": {"end": 4, "step": 1},
        "solver": {"matrix_free": matrix_free},
        "observe": {"x": {"noise": {"sd": 0.001}}},
        "truth": {"parameters": {"a": 0.35}},
        "place": {"times": [1, 2, 3]},
    }
    result = Experiment(spec).run()
    for stage in ("place", "invert"):
        std = result.summary[stage]["std"]["a"]
        assert std == (pytest.approx(sd / 2**0.5, rel=1e-4) if sd == 1 else None)
    assert any("a, b" in warning for warning in result.warnings) == (sd > 1)
