"""Awkward names, the user's own files, and work that is too large."""

import json
import math
import shutil
import signal
import time
from pathlib import Path

import pytest
import xarray

from fsmcli.cli.interrupts import interruptible

SPAN = {"start": 0, "end": 1, "step": 0.5}


def write(model, **sections):
    spec = {"model": model, "unknowns": ["k"], "time": {"end": 1, "step": 0.25}} | sections
    Path("spec.yaml").write_text(json.dumps(spec))
    return "spec.yaml"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", [("obs", "control"), ("α", "repeat"), ("cost", "estimate"), ("signal", "state")])
def test_states_may_have_the_names_of_our_dimensions_and_arrays(fsm, names):
    model = {"equations": {name: f"-k * {name}" for name in names}, "initial": dict.fromkeys(names, 1)}
    spec = write(
        model | {"parameters": {"k": 1}},
        unknowns=["k", *names],
        truth={"parameters": {"k": 1.2}},
        observe={name: {"noise": {"sd": 0.01}} for name in names},
        sweep={"t1": SPAN, "t2": SPAN},
        study={"vary": {"seed": [1, 2]}, "repeats": 2},
    )
    outcome = fsm("run", spec, "--json", "--no-plots", "--jobs", 1)
    assert outcome.code == 0
    with xarray.open_datatree(outcome.json["output"], engine="h5netcdf") as tree:
        for name in names:
            assert tree["truth"][name].dims == tree["analysis"][name].dims == ("time",)
            assert tree["truth"][name][-1] == pytest.approx(math.exp(-1.2))
        assert tree["invert"]["estimate_sensitivity"].dims == ("control", "obs")
        assert tree["sweep"]["estimate_sensitivity"].dims == ("t1", "t2", "control", "obs")
        assert tree["study"]["estimate"].dims == ("seed", "repeat", "control")


def test_the_modules_beside_a_python_model_go_into_its_result(fsm):
    folder = Path("my code")
    folder.mkdir()
    (folder / "model.py").write_text("from rates import loss\ndef f(t, x, p):\n    return [-loss(p.k) * x[0]]\n")
    (folder / "rates.py").write_text("import math, units\ndef loss(k):\n    return math.exp(k) / units.HOUR\n")
    (folder / "units.py").write_text("HOUR = 1 / 0\n")
    spec = write({"python": "my code/model.py:f", "initial": {"x": 1}, "parameters": {"k": 0}})
    assert "units.py:1" in fsm("check", spec).err
    (folder / "units.py").write_text("HOUR = 2\n")
    assert fsm("sensitivities", spec, "--no-plots", "-o", "first.h5").code == 0
    shutil.rmtree(folder)
    assert fsm("sensitivities", "first.h5", "--no-plots", "-o", "again.h5", "--json").json["warnings"] == []
    with xarray.open_datatree("again.h5", engine="h5netcdf") as tree:
        assert tree["background/x"][-1] == pytest.approx(math.exp(-0.5))


def test_a_guess_about_any_matrix_file_is_a_warning(fsm):
    Path("M.csv").write_text("0,5;0\n0;0,25\n")
    Path("H.csv").write_text("a,b\n1,1\n")
    model = {"matrix": "M.csv", "initial": {"x": [1, 2]}}
    spec = write(model, unknowns=["x"], observe={"y": {"matrix": "H.csv"}})
    comma, header = fsm("sensitivities", spec, "--no-plots", "--json").json["warnings"]
    assert "M.csv: read ',' as the decimal mark" in comma
    assert "H.csv: took line 1 for column names" in header


def test_a_misspelt_precision_is_found_on_loading(fsm):
    model = {"equations": {"x": "-k * x"}, "initial": {"x": 1}, "parameters": {"k": 1}}
    outcome = fsm("check", write(model, place={"precision": {"kk": 1}}))
    assert outcome.code == 2
    assert "place.precision.kk" in outcome.err


def heat(field="u", points=4_000_000):
    return {
        "grid": {"x": {"start": 0, "end": 1, "points": points}},
        "equations": {field: f"k * dxx({field})"},
        "boundary": {field: "periodic"},
        "initial": {field: 1},
        "parameters": {"k": 1},
    }


def test_a_field_cannot_overwrite_one_of_our_arrays(fsm):
    outcome = fsm("check", write(heat("sensitivity", 5)))
    assert outcome.code == 2
    assert "Give the field another name" in outcome.err


def test_a_grid_beyond_the_free_memory_is_refused_before_it_is_built(fsm, monkeypatch):
    monkeypatch.setattr("fsmcli.machine.available_memory", lambda: 10**8)
    monkeypatch.setattr("fsmcli.model.build.Symbols", pytest.fail)
    outcome = fsm("run", write(heat()))
    assert outcome.code == 2
    assert "0.1 GB are free. Use fewer points." in outcome.err


def test_runs_too_large_to_keep_are_refused_before_the_model_is_built(fsm, monkeypatch):
    monkeypatch.setattr("fsmcli.stages.setup.ModelBuilder", pytest.fail)
    outcome = fsm("run", write(heat(), time={"end": 1, "step": 1e-7}))
    assert outcome.code == 2
    assert "4,000,000 values at 10,000,001 times" in outcome.err


@pytest.mark.filterwarnings("error")
def test_an_interrupt_that_lands_in_a_finaliser_is_not_lost():
    class Handle:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt), interruptible():
        Handle()
        for _ in range(1000):
            time.sleep(0.01)
