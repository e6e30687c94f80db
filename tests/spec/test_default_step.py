"""`time.step` may be left out when the spec has data."""

import pytest

from fsmcli.errors import InputError
from fsmcli.spec.load import load


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "data.csv").write_text("t,x\n1,2\n")
    model = {"equations": {"x": "-k * x"}, "initial": {"x": 1}, "parameters": {"k": 1}}
    return {"model": model, "unknowns": ["k"], "time": {"end": 10}, "data": str(tmp_path / "data.csv")}


@pytest.mark.parametrize(
    ("time", "step"),
    [
        ({"end": 10}, 0.1),
        ({"end": 240}, 2),
        ({"start": 1900, "end": 1920}, 0.2),
        ({"end": "2 * pi"}, 0.05),
        ({"end": 7e-9, "step": None}, 5e-11),
        ({"end": 10, "step": 3}, 3),
    ],
)
def test_the_default_step_is_round(spec, time, step):
    assert load(spec | {"time": time}).spec.time.step == step


def test_the_default_follows_a_span_that_is_varied(spec):
    assert load(spec).override({"time.end": 100}).spec.time.step == 1


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"data": None}, "time.step"),
        ({"model": {"updates": {"x": "k * x"}, "initial": {"x": 1}, "parameters": {"k": 1}}}, "time.step"),
        ({"time": {"end": -1}}, "time.end"),
        ({"time": {"end": "soon"}}, "time.end"),
    ],
)
def test_only_the_real_problem_is_reported(spec, change, key):
    with pytest.raises(InputError) as caught:
        load(spec | change)
    assert [problem.key for problem in caught.value.problems] == [key]
