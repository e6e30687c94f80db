"""What `fsm show` prints of a saved result, on any terminal."""

import os
import subprocess
import sys

import pytest

from fsmcli.cli.summaries import describe
from fsmcli.results.result import Provenance, Result

AWKWARD = "[red]α{0}\x1b[2J\u202e"
SUMMARY = {
    "sensitivities": {"controls": 2, "I1_max": 4.0, "I1_max_time": 0.5, "peak_times": {"a": 1.0}},
    "place": {
        "times": [0.1, 0.1, 1.0],
        "observations": [{"time": 0.1, "observable": "u", "x": n / 5000} for n in range(5000)],
        "std": {"a": 0.25},
        "efficiency": 0.3149,
        "shares": [{"time": 0.1, "share": 0.5}],
        "comparison": [{"design": "rule", "times": [0.1, 1.0], "log_det": 2.0, "efficiency": 0.31}],
    },
    "invert": {
        "converged": False,
        "estimate": {AWKWARD: 1.23456789e-9, "a": -1.0},
        "std": {AWKWARD: float("nan"), "a": 0.25},
        "profile": {"a": [-2.0, float("inf")]},
        "relative_error": {"u": 0.04},
        "correlation": {"a": {"b": -0.99}, "b": {"a": -0.99}},
    },
    "check": {"read": ["3 rows"], "checks": [{"name": "Taylor", "passed": False}], "memory_bytes": 2e8},
    "novel": {"best_pair": [0.1, 1.0], "cases": [{"noise": 0.1, "error": 0.02}]},
}


@pytest.fixture
def saved(tmp_path):
    Result({}, SUMMARY, (AWKWARD,), "it diverged", Provenance(AWKWARD, "", {}, 0, "", "")).save(tmp_path / "r.h5")
    return tmp_path / "r.h5"


def test_tables_are_short_and_say_what_matters(fsm, saved):
    done = fsm("show", saved)
    words = " ".join(done.out.split())
    expected = ["0.1 (x2), 1", "5000 of u", "at least 31.4%", "NOT converged", "1.23457e-09", "-2 to open"]
    expected += ["u 0.04", "a and b (-0.99", "Taylor FAILED", "200 MB", "best pair 0.1, 1 noise error 0.1 0.02"]
    assert [phrase for phrase in expected if phrase not in words] == []
    assert done.out.count("\n") < 70
    assert (done.code, "error: it diverged" in done.err) == (0, True)


def test_text_stays_text(fsm, saved):
    done = fsm("show", saved)
    for stream in (done.out, done.err):
        assert r"[red]α{0}\x1b[2J\u202e" in stream
        assert "\x1b" not in stream
    assert fsm("show", saved, "--json").json["invert"]["std"] == {AWKWARD: None, "a": 0.25}


@pytest.mark.parametrize("stage", SUMMARY)
def test_a_null_key_prints_as_an_absent_one(stage):
    for key in SUMMARY[stage]:
        absent = {name: value for name, value in SUMMARY[stage].items() if name != key}
        assert describe(stage, absent | {key: None}) == describe(stage, absent)


def test_an_ascii_terminal_gets_escapes(saved):
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([sys.executable, "-m", "fsmcli", "show", saved], env=environment, capture_output=True)
    assert (done.returncode, rb"[red]\u03b1" in done.stdout) == (0, True)


def test_a_closed_pipe_is_no_error(saved):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "fsmcli", "show", saved], stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0


@pytest.mark.parametrize(("efficiency", "shown"), [(1 - 2e-10, "efficiency  100.0%"), (0.99999, "at least 99.9%")])
def test_only_round_off_is_forgiven_in_an_efficiency(efficiency, shown):
    assert shown in describe("place", {"efficiency": efficiency})[0]
