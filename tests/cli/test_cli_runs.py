"""The commands that compute, from a spec to the files that they leave."""

import csv
import math
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import xarray

from fsmcli.experiment import Experiment
from fsmcli.results.result import open_result

SPEC = """
model: {equations: {x: a * x}, initial: {x: 1.8}, parameters: {a: -0.8}}
unknowns: [x, a]
time: {end: 3, step: 0.05}
observe: {x: {noise: {sd: 0.01}}}
place: {window: [0.1, 3]}
"""
TWIN = ("--set", "truth={initial: {x: 2}, parameters: {a: -1}}")
FIXTURES = Path(__file__).with_name("fixtures")


@pytest.fixture(autouse=True)
def spec(tmp_path):
    (tmp_path / "my decay.yaml").write_text(SPEC)
    return "my decay.yaml"


def fill_in(design):
    """Enter exact measurements of 2 exp(-t)."""
    header, *rows = csv.reader(Path(design).read_text().splitlines())
    lines = [header, *([*row[:-1], str(2 * math.exp(-float(row[0])))] for row in rows)]
    Path(design).write_text("".join(",".join(line) + "\n" for line in lines))


def test_run_saves_what_it_prints_and_show_prints_it_again(fsm, spec):
    done = fsm("run", spec, *TWIN, "--no-plots")
    tables = done.out.partition("Saved\n")[0]
    assert (done.code, done.err) == (0, "")
    assert "Invert" in tables
    assert fsm("show", "outputs/my decay.h5").out.endswith(tables)
    assert sorted(os.listdir("outputs")) == ["my decay.design.csv", "my decay.h5"]


@pytest.mark.filterwarnings("error")
def test_json_matches_the_file_and_figures_go_beside_it(fsm, spec):
    report = fsm("place", spec, "--json", "--format", "svg").json
    assert Path(report["output"]) == Path("outputs/my decay.place.h5")
    assert report["place"]["times"] == pytest.approx([0.1, 1.25])
    assert report["warnings"] == []
    assert report["figures"]
    assert set(map(Path, report["figures"])) == set(Path("outputs/my decay.place").glob("*.svg"))
    with xarray.open_datatree(report["output"], engine="h5netcdf") as tree:
        assert list(tree["place/time"]) == report["place"]["times"]


def test_a_filled_in_design_is_kept_and_goes_back_in_as_data(fsm, spec):
    place = ("place", spec, "--json", "--no-plots", "-o", "r.h5")
    assert [fsm(*place).json["design"] for _ in range(2)] == ["r.design.csv"] * 2
    fill_in("r.design.csv")
    filled = Path("r.design.csv").read_bytes()
    assert fsm(*place).json["design"] == "r.design-2.csv"
    report = fsm("run", *place[1:], "--set", "data=r.design.csv").json
    assert report["invert"]["estimate"] == pytest.approx({"x": 2, "a": -1}, rel=1e-5)
    assert Path("r.design.csv").read_bytes() == filled


def test_a_result_is_repeated_from_its_file_alone(fsm, spec):
    Path("data.csv").write_text("time,x\n0.1,1.81\n1,0.73\n2,0.275\n")
    first = fsm("invert", spec, "--set", "data=data.csv", "-o", "first.h5", "--json", "--no-plots").json
    Path("data.csv").unlink()
    Path(spec).unlink()
    assert fsm("invert", "first.h5", "--json", "--no-plots").json["invert"] == first["invert"]


def test_the_seed_alone_decides_the_noise(fsm, spec):
    runs = [fsm("invert", spec, *TWIN, "--set", f"seed={seed}", "--json", "--no-plots") for seed in (1, 1, 2)]
    first, same, other = (run.json["invert"]["estimate"] for run in runs)
    assert first == same != other


def test_the_first_release_s_result_is_still_read_and_repeated(fsm):
    """The fixture was written by version 1.0.0. Never write it again."""
    shutil.copytree(FIXTURES, ".", dirs_exist_ok=True)
    old = open_result("format1.h5")
    assert old.groups["invert"].arrays["covariance"].dims == ("control", "control2")
    assert old.provenance.files == {"format1.csv": Path("format1.csv").read_bytes()}
    assert fsm("show", "format1.h5", "--json").json["invert"] == old.summary["invert"]
    assert fsm("plot", "format1.h5").code == 0
    for source in ("format1.h5", "format1.yaml"):
        estimate = fsm("invert", source, "--json", "--no-plots").json["invert"]["estimate"]
        assert list(estimate.values()) == pytest.approx(old["invert/estimate"], rel=1e-5)


def test_a_typo_is_located_and_nothing_is_saved(fsm, spec):
    Path(spec).write_text(SPEC.replace("window", "windw"))
    done = fsm("run", spec, "--json")
    assert (done.code, os.listdir()) == (2, [spec])
    assert f"{spec}:6: place.windw" in done.err
    assert done.json["problems"][0]["fix"] == "Did you mean 'window'?"


def test_a_numerical_failure_is_saved_and_exits_3(fsm, spec):
    done = fsm("run", spec, "--set", "model.equations.x=x**2 + a", "--json", "--no-plots")
    assert done.code == 3
    assert open_result(done.json["output"]).failure == done.json["error"]
    assert done.err == f"error: {done.json['error']}\n"


def test_a_bad_output_is_refused_before_the_work(fsm, spec, monkeypatch):
    monkeypatch.setattr(Experiment, "run", lambda _: pytest.fail("the work started"))
    assert [fsm("run", spec, "-o", output).code for output in (spec, f"{spec}/r.h5")] == [2, 2]
    assert Path(spec).read_text() == SPEC


def test_a_name_cannot_leave_the_outputs_folder(fsm, spec):
    Path(spec).write_text(SPEC + "name: ../up")
    fsm("sensitivities", spec, "--no-plots")
    assert not list(Path().glob("*.h5"))


def test_failed_figures_do_not_cost_the_result(fsm, spec):
    Path("r").write_text("in the way of the figures' folder")
    done = fsm("sensitivities", spec, "-o", "r.h5", "--quiet")
    assert (done.code, done.out, done.err.startswith("warning:")) == (0, "", True)
    assert "sensitivities/I1" in open_result("r.h5")
    assert fsm("plot", "r.h5").code == 1


def test_check_writes_a_file_only_when_asked(fsm, spec):
    assert (fsm("check", spec, "--json").json["output"], os.listdir()) == (None, [spec])
    assert fsm("check", spec, "-o", "c.h5").code == 0
    assert open_result("c.h5").summary["check"]["checks"]


def test_shards_have_their_own_names_and_merge(fsm, spec):
    shards = [fsm("sweep", spec, "--shard", f"{part}/2", "--json").json["output"] for part in (1, 2)]
    assert sorted(os.listdir("outputs")) == [f"my decay.sweep.shard-{part}-of-2.h5" for part in (1, 2)]
    merged = fsm("merge", *shards, "-o", "all.h5", "--json", "--no-plots").json
    assert merged["sweep"] == fsm("sweep", spec, "--json", "--no-plots").json["sweep"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_sigterm_in_a_python_model_exits_130_and_its_prints_stay_out_of_the_json(tmp_path, spec):
    source = "import time\nprint('working', flush=True)\ntime.sleep(60)\n"
    (tmp_path / "slow.py").write_text(source)
    model = "model={python: 'slow.py:f', initial: {x: 1}, parameters: {a: -1}}"
    command = [sys.executable, "-m", "fsmcli", "run", spec, "--set", model, "--json", "--quiet"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as job:
        assert job.stderr.readline() == "working\n"
        job.send_signal(signal.SIGTERM)
        out, err = job.communicate()
    assert (job.returncode, err) == (130, "error: interrupted\n")
    assert out.startswith("{") and '"error": "interrupted"' in out
    assert not list(tmp_path.glob("outputs/*"))


def test_jobs_limits_blas_from_the_start(tmp_path, spec):
    script = (
        "import sys, threadpoolctl; from fsmcli.cli import main; main(sys.argv[1:]);"
        "print({pool['num_threads'] for pool in threadpoolctl.threadpool_info()})"
    )
    command = [sys.executable, "-c", script, "sensitivities", spec, "--jobs", "1", "--quiet", "--no-plots"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout == "{1}\n"


def test_the_design_names_conditions_as_the_data_do(fsm, spec):
    Path("runs.csv").write_text("time,dose,x\n0.5,1,1.2\n1,1,0.74\n0.5,2,2.4\n1,2,1.47\n")
    model = "model={equations: {x: a * x}, initial: {x: dose * b}, parameters: {a: -0.8, b: 1.8, dose: 1}}"
    settings = (model, "unknowns=[a, b]", "data={file: runs.csv, conditions: [dose]}")
    report = fsm("place", spec, *(f"--set={setting}" for setting in settings), "--json", "--no-plots").json
    assert Path(report["design"]).read_text().startswith("time,observable,dose,value\n")
