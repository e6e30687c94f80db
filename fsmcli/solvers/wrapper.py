"""The base of the integrators that add something to another, such as a steady start."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy

from fsmcli.hints import Floats
from fsmcli.model.system import Start
from fsmcli.solvers.integrator import Capabilities, Integrator, IntegratorSource, StepCheck, Trajectory


class WrappingIntegrator(ABC):
    """An `Integrator` whose runs are made of the runs of `inner`, to which it leaves the steps and their checks.

    An `IntegratorSource` gives bare integrators, and each wrapper puts itself around a refined one.
    """

    def __init__(self, inner: Integrator) -> None:
        self.inner = inner

    @abstractmethod
    def solve(self, start: Start, times: Floats, start_time: float | None = None) -> Trajectory: ...

    def inner_start(self, start: Start) -> Start:
        """The values from which `inner` starts, in the run from `start` at the start of the span."""
        return start

    @property
    def description(self) -> str:
        return self.inner.description

    @property
    def capabilities(self) -> Capabilities:
        return self.inner.capabilities

    @property
    def accuracy(self) -> float:
        return self.inner.accuracy

    @property
    def column_cost(self) -> float:
        return self.inner.column_cost

    def check(self, starts: Sequence[Start]) -> StepCheck:
        return self.inner.check([self.inner_start(start) for start in starts])

    def check_stability(self, estimate: Start) -> None:
        self.inner.check_stability(self.inner_start(estimate))

    def transition_warning(self, start: Start) -> str | None:
        return self.inner.transition_warning(self.inner_start(start))

    def refined(self, source: IntegratorSource, estimate: Start, signal_to_noise: float | None) -> Integrator | None:
        finer = self.inner.refined(source, self.inner_start(estimate), signal_to_noise)
        if finer is None:
            return None
        wrapper = copy(self)
        wrapper.inner = finer
        return wrapper
