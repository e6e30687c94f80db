"""Worker processes and a dask cluster give the results of one process, whatever happens to them."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress

import numpy as np
import psutil
import pytest
from batch_jobs import DECAY, LONG_STUDY, STUDY, assert_same, started, study_in_one_process, wait_for
from models import write_table

from fsmcli import Batch, Experiment, InputError, machine, open_result
from fsmcli.batch import cluster, pool

several_cores = pytest.mark.skipif(machine.cores() < 2, reason="one core gets no workers")

MODEL = """
import os

def rate(t, x, p):
    print("a user's print")
    return [p["a"] * x[0]]
"""


@pytest.fixture(scope="module")
def expected():
    return study_in_one_process(LONG_STUDY)


def python_model_spec(folder, **sections):
    (folder / "good.py").write_text(MODEL)
    model = {"python": f"{folder / 'good.py'}:rate", "initial": {"x": 1.8}, "parameters": {"a": -0.8}}
    twin = {
        "truth": {"parameters": {"a": -1}},
        "place": {"times": [0.5, 1, 2]},
        "observe": {"x": {"noise": {"sd": 0.01}}},
    }
    return {"model": model, "unknowns": ["x", "a"], "time": {"end": 2, "step": 0.5}, **twin, **sections}


@several_cores
def test_a_case_that_kills_its_worker_harms_no_other(tmp_path):
    (tmp_path / "bad.py").write_text(f"{MODEL}\nif os.getpid() != {os.getpid()}:\n    os._exit(9)\n")
    models = [f"{tmp_path / name}:rate" for name in ("bad.py", "good.py")]
    spec = python_model_spec(tmp_path, study={"vary": {"model.python": models}})
    result, single = (Experiment(spec, jobs=jobs).study() for jobs in (2, 1))
    assert result["study/failed"].tolist() == [[True], [False]] and "worker process died" in result.failure
    np.testing.assert_array_equal(result["study/estimate"][1], single["study/estimate"][1])


@several_cores
@pytest.mark.filterwarnings("ignore:A worker")
def test_a_worker_that_loky_replaces_is_given_the_work_again(monkeypatch):
    monkeypatch.setitem(pool._WORKER_ENVIRONMENT, "LOKY_MAX_MEMORY_LEAK_SIZE", "-1e9")
    result = Experiment(DECAY, ["study={repeats: 900}"], jobs=2).study()
    assert result["study/converged"].all()


@several_cores
def test_starts_in_workers_end_where_they_do_in_one_process(tmp_path):
    spec = python_model_spec(tmp_path, invert={"starts": 4})
    first, second = (Experiment(spec, jobs=jobs).invert() for jobs in (1, 2))
    np.testing.assert_array_equal(first["invert/start_estimate"], second["invert/start_estimate"])


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@several_cores
@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_killed_study_leaves_no_worker_and_a_journal(tmp_path, name):
    number = getattr(signal, name)
    journal = tmp_path / "out.h5.partial"
    settings = [word for setting in [*STUDY, "study.repeats=100000"] for word in ("--set", setting)]
    with started("-m", "fsmcli", "study", DECAY, *settings, "-o", tmp_path / "out.h5", "--jobs", 2) as process:
        parent = psutil.Process(process.pid)
        wait_for(lambda: any(child.num_threads() > 1 for child in parent.children()))
        wait_for(lambda: journal.stat().st_size > 1000)
        children = parent.children(recursive=True)
        process.send_signal(number)
        assert process.wait() == (130 if name == "SIGTERM" else -number)
    wait_for(lambda: all(map(is_gone, children)))
    assert journal.exists() and not (tmp_path / "out.h5").exists()


@several_cores
def test_a_script_without_a_main_guard_gets_the_result_of_one_process(tmp_path, expected):
    lines = ["from fsmcli import Experiment", "print('ran')"]
    lines.append(f"Experiment({str(DECAY)!r}, {LONG_STUDY!r}, jobs=2).study().save('out.h5')")
    (tmp_path / "script.py").write_text("\n".join(lines))
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("ran\n", "")
    assert_same(expected, open_result(tmp_path / "out.h5"))


@pytest.fixture(scope="module")
def dask_cluster(tmp_path_factory):
    """A scheduler and two workers on loopback, in a folder that has none of the tests' files."""
    folder = tmp_path_factory.mktemp("cluster")
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    file = folder / "scheduler.json"
    common += ["--scheduler-file", file]
    options = {"cwd": folder, "stderr": subprocess.DEVNULL}
    with ExitStack() as stack:
        stack.enter_context(started("-m", "distributed.cli.dask_scheduler", "--port", 0, *common, **options))
        worker = ["-m", "distributed.cli.dask_worker", "--no-nanny", "--nthreads", 2, *common]
        workers = [stack.enter_context(started(*worker, **options)) for _ in range(2)]
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        with cluster._connect(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, workers


def test_a_cluster_that_loses_a_worker_gives_the_local_result(dask_cluster, expected):
    address, workers = dask_cluster

    def progress(label, done, total):
        if label == "Study" and done == total // 3:
            workers[0].kill()

    assert_same(expected, Experiment(DECAY, LONG_STUDY, progress=progress).study(Batch(scheduler=address)))
    assert workers[0].wait(10) != 0


def test_a_cluster_needs_none_of_the_files(dask_cluster, tmp_path):
    table = write_table(tmp_path / "data.csv", time=[0, 1, 2], x=[2, 0.7, 0.3])
    spec = python_model_spec(
        tmp_path, truth=None, place=None, data=table, study={"vary": {"observe.x.noise.sd": [1, 2]}}
    )
    local = Experiment(spec, jobs=1)
    remote = Experiment(spec)
    for path in tmp_path.iterdir():
        path.unlink()
    for command in ("study", "sweep"):
        assert_same(getattr(local, command)(), getattr(remote, command)(Batch(scheduler=dask_cluster[0])))


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no scheduler answers"):
            Experiment(DECAY).sweep(Batch(scheduler=f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"))


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"fsmcli\[cluster\]"):
        Experiment(DECAY).sweep(Batch(scheduler="never contacted"))
