"""Right-hand sides written in Python."""

import numpy as np
import pytest
from models import linearized, model_of
from numpy.testing import assert_allclose

from fsmcli import Experiment, InputError


@pytest.fixture
def spec_of(tmp_path):
    def write(body, arguments="t, x, p", initial=None, parameters=None, unknowns=("x", "k")):
        (tmp_path / "own.py").write_text(f"import math\nimport numpy as np\ndef rhs({arguments}):\n    {body}\n")
        model = {
            "python": f"{tmp_path / 'own.py'}:rhs",
            "initial": initial or {"x": 2},
            "parameters": parameters or {"k": 0.5},
        }
        return {"model": model, "unknowns": list(unknowns), "time": {"end": 3, "step": 0.5}}

    return write


@pytest.mark.parametrize(
    ("body", "arguments", "exact"),
    [
        ("return -p['k'] * x", "t, x, p", True),
        ("return np.array([-np.exp(np.log(p.k)) * x[0]])", "t, x, p", True),
        ("(k,) = p; return {'x': -k * np.sqrt(x @ x)}", "t, x, p", True),
        ("return [-k * x[0]]", "t, x, k", True),
        ("return [-math.exp(math.log(p[0])) * x[0]]", "t, x, p", True),
        ("out = np.zeros(1); out[0] = -p.k * x[0]; return out", "t, x, p", True),
        ("out = np.empty_like(x); out[:] = -p.get('k') * np.abs(x); return out", "t, x, p", True),
        ("return np.dot(np.array([[-k]], dtype=float), np.maximum(np.asarray(x, dtype=float), 0))", "t, x, k", True),
        ("return np.where(t < 9, -k, 0) * np.clip(x, 0, 5) * max(1, 0) * min([x[0] + 1, 1])", "t, x, k", True),
        ("return -k * max(y[0], 0) * np.linalg.inv(np.eye(1))[0]", "t, y, k", False),
        ("return -k * y * np.linalg.inv(np.eye(1))[0]", "t, y, k", True),
        ("out = np.zeros(1); out[:] -= k * x; (rate,) = out; return np.r_[rate]", "t, x, k", True),
        ("return [-np.dot(k * x, x) / np.linalg.norm(x) * (k * x).sum() / sum(x * k)]", "t, x, k", True),
        ("return -k * x * np.interp(t, [0, 3], [1, 1])", "t, x, k", True),
        ("return 0 * x if t == 7 else -k * x", "t, x, k", False),
        ("return -k * y", "y, t, k", True),
        ("return [-k * x[0] * (x[0] > 0)]", "t, x, k", True),
        ("return 0 * x if float(x[0]) > 100 else -k * x", "t, x, k", False),
        ("return -p.k * x if x[0] > 0 else x", "t, x, p", False),
    ],
)
def test_derivatives_are_exact_where_the_code_can_be_traced(spec_of, body, arguments, exact):
    result = Experiment(spec_of(body, arguments)).sensitivities()
    time = result["sensitivities/time"]
    expected = np.exp(-0.5 * time)[:, None] * np.column_stack([np.ones_like(time), -2 * time])
    assert_allclose(result["sensitivities/doutput"][:, 0], expected, rtol=1e-8 if exact else 1e-6)
    assert result.summary["sensitivities"]["derivatives"] == ("exact" if exact else "differences")
    assert any("differences" in warning for warning in result.warnings) != exact


@pytest.mark.parametrize("rate", [0, 1e-8])
def test_differences_are_scaled_to_the_problem(spec_of, rate):
    spec = spec_of("return [-1e7 * float(p.k) * x[0]]", initial={"x": 1e-9}, parameters={"k": rate})
    assert linearized(spec, [3.0])[1][0, 0, 1] == pytest.approx(-3e-2 * np.exp(-3e7 * rate), rel=1e-6)


def test_differences_follow_a_switch_on_the_state(spec_of):
    spec = spec_of("return [-p.k if x[0] > 1 else -2 * p.k]")  # x = 1 − 2 k (t − (x0 − 1) / k) after the switch
    assert_allclose(linearized(spec, [3.0])[1][0, 0], [2, -6], rtol=1e-5)


@pytest.mark.parametrize("solver", ["{}", "{method: rk4, step: 0.5}"])
def test_a_short_pulse_in_untraced_code_is_found(spec_of, solver):
    spec = spec_of("return [p.k if 1.2 <= t < 1.2001 else 0]")
    assert linearized(spec, [3.0], f"solver={solver}")[1][0, 0, 1] == pytest.approx(1e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("test", "length"),
    [
        ("0.3 < t % 0.7 < 0.3001", 4e-4),
        ("abs(2 * t - 1.3) < 1e-4", 1e-4),
        ("any(dose <= t and dose + 1e-4 > t for dose in np.arange(1, 3))", 2e-4),
        ("np.any((np.array([0.7, 2.2]) < t) & (t < np.array([0.7001, 2.2001])))", 2e-4),
        ("np.floor(np.mod(t, 2) * 1000) == 507 and np.cos(t) < 2", 2e-3),
        ("int(t / 1e-2) == 123", 1e-2),
        ("any(0 <= t - dose < 1e-4 for dose in np.arange(0.1, 3, 0.25))", 12e-4),
    ],
)
def test_pulses_behind_arithmetic_on_the_time_are_found(spec_of, test, length):
    assert linearized(spec_of(f"return [p.k if {test} else 0]"), [3.0])[1][0, 0, 1] == pytest.approx(length, rel=1e-4)


def test_a_traced_pulse_is_found(spec_of):
    spec = spec_of("return [np.where(t % 0.7 < 1e-4, p.k, 0)]")
    assert linearized(spec, [3.0])[1][0, 0, 1] == pytest.approx(5e-4, rel=1e-8)


def test_a_vector_state(spec_of):
    spec = spec_of("return p.k * (np.roll(x, 1) - x)", initial={"x": [1, 0, 0]})
    assert model_of(spec).controls.labels == ("x[0]", "x[1]", "x[2]", "k")
    assert_allclose(linearized(spec, [1.0])[1][0].sum(axis=0), [1, 1, 1, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return p['q']", r"own.py:4: model.python: KeyError: 'q'"),
        ("return [1, 2]", "2 values for 1 states"),
        ("return (", "SyntaxError"),
    ],
)
def test_broken_code_is_bad_input(spec_of, body, message):
    with pytest.raises(InputError, match=message):
        Experiment(spec_of(body)).sensitivities()


@pytest.mark.parametrize("dose", ["np.where(t == 2, 5, 0)", "(5 if t > 1 and t % 2 == 0 else 0)"])
def test_a_dose_in_an_instant_is_warned_of(spec_of, dose):
    assert "model.events" in "".join(model_of(spec_of(f"return {dose} - p.k * x")).symbolic.warnings)


def test_a_traced_exponential_may_overflow(spec_of):
    spec = spec_of("return [1 / (1 + np.exp(900 * (t - p.k)))]", unknowns=["k"])
    assert_allclose(np.append(*linearized(spec, [3.0])), [2.5, 1], rtol=1e-8)


def test_a_smooth_pulse_in_untraced_code_is_found(spec_of):
    spec = spec_of("return [float(p.k) * math.exp(-(((t - 1.7) / 1e-3) ** 2))]", unknowns=["k"])
    assert linearized(spec, [3.0])[1].item() == pytest.approx(1e-3 * np.sqrt(np.pi), rel=1e-5)
