"""How many threads BLAS gets: alone, beside other processes, under a quota, and on a Mac."""

import pytest
import scipy.linalg  # noqa: F401
import threadpoolctl

from fsmcli import Experiment, machine
from fsmcli.machine import blas, sharing


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def four_cores(monkeypatch):
    """A machine with four cores. The result lets a second pass, in which others keep some of the cores busy."""
    if not blas_threads():
        pytest.skip("threadpoolctl cannot see this BLAS")
    for variable in (*machine.THREAD_VARIABLES, "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(machine, "allowed_cores", lambda: {0, 1, 2, 3})
    monkeypatch.setattr(machine, "_quota_cores", list)
    monkeypatch.setattr(sharing, "_MEASURING_SECONDS", -1e18)
    samples = [sharing._Sample(0.0, 0.0)]
    loads = [0]

    def a_second_later():
        samples.append(sharing._Sample(samples[-1].clock + 1, samples[-1].others + loads[-1]))
        return samples[-1]

    monkeypatch.setattr(sharing._Sample, "now", a_second_later)

    def pass_second(busy_cores):
        loads.append(busy_cores)
        sharing.adjust_threads()

    with threadpoolctl.threadpool_limits(4):
        yield pass_second


@pytest.mark.parametrize(
    ("threads", "visible", "busy", "share"),
    [
        (2, 2, 0.1, 2),
        (2, 2, -1, 2),
        (2, 2, 0.7, 1),
        (64, 64, 3, 16),
        (64, 64, 64, 1),
        (16, 64, 48, 16),
        (16, 64, 49, 8),
    ],
)
def test_the_fair_share(threads, visible, busy, share):
    assert sharing.fair_share(threads, visible, busy) == share


def test_blas_follows_the_load_and_is_restored(four_cores):
    with sharing.sharing_cores(large=True):
        for busy_cores, threads in [(0, 4), (3, 1), (1, 2), (0, 4), (3, 1)]:
            four_cores(busy_cores)
            assert blas_threads() == {threads}
    assert blas_threads() == {4}


@pytest.mark.parametrize("serial", [machine.serial_algebra, lambda: machine.limit_threads(1)])
def test_work_that_must_repeat_to_the_bit_stays_serial(four_cores, serial):
    with sharing.sharing_cores(large=True):
        four_cores(1)
        with serial():
            four_cores(0)
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_jobs_limits_the_threads_in_python_too(four_cores):
    spec = {
        "model": {"equations": {"x": "-x"}, "initial": {"x": 1}},
        "unknowns": ["x"],
        "time": {"end": 1, "step": 0.5},
    }
    seen = set()
    Experiment(spec, jobs=2, progress=lambda *_: seen.add(machine.threads())).sensitivities()
    assert seen == {2}


def test_a_quota_and_veclib_limit_the_threads(four_cores, monkeypatch):
    monkeypatch.setattr(machine, "_quota_cores", lambda: [3])
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "2")
    assert (machine.cores(), machine.threads()) == (3, 2)


def test_accelerate_is_made_serial_and_restored(monkeypatch):
    settings = [0]

    class Accelerate:
        BLASSetThreading = settings.append

        def BLASGetThreading(self):
            return settings[-1]

    monkeypatch.setattr(blas, "_accelerate", Accelerate)
    with machine.serial_algebra():
        assert settings == [0, 1]
    assert settings == [0, 1, 0]
