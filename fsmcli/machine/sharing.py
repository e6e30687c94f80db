"""Share the cores with other processes.

The threads of BLAS wait for each other by spinning. When another process takes the core of one, the rest spin until
it is back, and a factorisation can take ten times as long as on one thread. So BLAS gets all the cores only while
they are otherwise idle. Our own threads sleep when they wait, and need no such care.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from fsmcli import machine
from fsmcli.machine import blas

# The system counts CPU time in ticks of 10 ms, so a shorter measurement would be mostly noise.
_MEASURING_SECONDS = 0.2
# The load is not watched for a small problem that ends within this time.
_SHORT_WORK_SECONDS = 1.0

_this_thread = threading.local()


def fair_share(threads: int, visible_cores: int, busy_cores: float) -> int:
    """How many of its `threads` a process should use, when other processes keep `busy_cores` of its cores busy.

    Cores beyond its own allowance are the others' to take. Each further busy core may belong to a run like this one,
    which will want as many threads at any moment.
    """
    rivals = max(0, round(busy_cores) - (visible_cores - threads))
    return max(1, threads // (1 + rivals))


@contextmanager
def sharing_cores(*, serial: bool = False, large: bool = False) -> Iterator[None]:
    """During this block, let `adjust_threads` fit the threads of BLAS to the load of the machine.

    With `serial`, BLAS keeps to one thread. With `large`, the load is watched from the start. Otherwise it is watched
    only if the work lasts, which spares a short command the imports.
    """
    with ExitStack() as stack:
        if machine.threads() > 1:
            stack.callback(setattr, _this_thread, "governor", getattr(_this_thread, "governor", None))
            _this_thread.governor = _Governor(stack.enter_context(ExitStack()), serial, large)
        yield


def adjust_threads() -> None:
    """Follow a change of the load. Call this often, between computations: BLAS cannot be changed during one."""
    governor = getattr(_this_thread, "governor", None)
    if governor and not machine.is_serial():
        governor.adjust()


class _Sample(NamedTuple):
    """The clock, and the CPU time that other processes had used on our cores by then, in seconds."""

    clock: float
    others: float

    @classmethod
    def now(cls) -> "_Sample":
        import psutil

        allowed = machine.allowed_cores()
        busy = 0.0
        with suppress(OSError):  # A sandbox may hide the load. The machine then seems idle.
            for core, times in enumerate(psutil.cpu_times(percpu=True)):
                if core in allowed:
                    busy += times.user + times.system + getattr(times, "nice", 0)
        return cls(time.monotonic(), busy - time.process_time())


class _Governor:
    """Keeps a limit on BLAS open in `limit`, for as long as one is needed."""

    def __init__(self, limit: ExitStack, serial: bool, large: bool) -> None:
        self._limit = limit
        self._serial = serial
        self._next_measurement = time.monotonic() + _SHORT_WORK_SECONDS
        self._sample: _Sample | None = None
        self._count = machine.threads()
        self._covers_scipy = False
        if serial:
            self._set_count(1)
        elif large:
            self._measure()
            blas.load_all()

    def adjust(self) -> None:
        count = self._count
        if not self._serial and time.monotonic() >= self._next_measurement:
            count = self._measure()
        if count != self._count or (blas.all_are_loaded() and not self._covers_scipy):
            self._set_count(count)

    def _measure(self) -> int:
        """The number of threads that suits the load since the last sample."""
        previous = self._sample
        sample = _Sample.now()
        self._sample = sample
        self._next_measurement = sample.clock + _MEASURING_SECONDS
        if previous is None:
            return self._count
        busy_cores = (sample.others - previous.others) / (sample.clock - previous.clock)
        return fair_share(machine.threads(), len(machine.allowed_cores()), busy_cores)

    def _set_count(self, count: int) -> None:
        self._count = count
        self._covers_scipy = blas.all_are_loaded()
        self._limit.close()
        if count < machine.threads():
            self._limit.enter_context(blas.limited_to(count))
