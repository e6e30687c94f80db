"""The order of the stages, and what they hand to each other. Nothing is computed twice."""

from functools import cached_property

from fsmcli.errors import bad_input
from fsmcli.interfaces import Readings
from fsmcli.inversion.observations import Observations
from fsmcli.results.tree import StageOutput
from fsmcli.stages.check import check
from fsmcli.stages.context import Context
from fsmcli.stages.fitting import Estimate, Fitting
from fsmcli.stages.invert.stage import invert
from fsmcli.stages.multistart import Attempt, multistart
from fsmcli.stages.observing import Twin, read_data
from fsmcli.stages.place.stage import Placed, choose_readings, place
from fsmcli.stages.sensitivities import sensitivities
from fsmcli.stages.trajectories import Trajectories


class Pipeline:
    def __init__(self, context: Context) -> None:
        self.context, self.spec = context, context.spec
        self.trajectories = Trajectories(context)

    @cached_property
    def data(self) -> tuple[Observations, str] | None:
        return read_data(self.context) if self.spec.data else None

    @cached_property
    def readings(self) -> Readings:
        """Where the data were taken, or where a twin is observed."""
        if self.data:
            return self.data[0].readings
        if self.context.truth is None:
            raise bad_input("data", "there is nothing to fit", "Add `data`, or `truth` for a twin experiment.")
        return self.chosen

    @cached_property
    def chosen(self) -> Readings:
        """The design before any fit. It is judged only if `place` is asked for."""
        return self._first_design.readings if "_first_design" in vars(self) else choose_readings(self.context)

    def observations(self, repeat: int = 0) -> Observations:
        """The data, or one of a twin's noise draws."""
        return self.data[0] if self.data else self._twin.draw(repeat)

    def estimate(self, repeat: int = 0) -> tuple[Estimate, list[Attempt]]:
        return multistart(self.context, self._fitting, self.observations(repeat))

    @cached_property
    def fitted(self) -> tuple[Estimate, list[Attempt]]:
        return self.estimate()

    @cached_property
    def linearized(self) -> Context:
        """The experiment where `linearize` puts it; by default at the background, unless that fails."""
        stranded = self.data and not self.spec.linearize and "failure" in self.trajectories.background.attrs
        if self.spec.linearize != "analysis" and not stranded:
            return self.context
        estimate = self.fitted[0]
        return self.context.moved(estimate.control, estimate.point.objective.prior, None)

    @cached_property
    def design(self) -> Placed:
        """With data, the next observations: by default at the estimate, which is the best guess there is."""
        if not self.data:
            return self._first_design if self.linearized is self.context else place(self.linearized)
        estimate = self.fitted[0]
        control = None if self.spec.linearize in ("background", "truth") else estimate.control
        base = self.context if control is None else self.linearized
        moved = None if base.linearized_at == "analysis" else control
        return place(base.moved(moved, estimate.point.objective.prior, estimate.observations))

    def sensitivities(self) -> StageOutput:
        return sensitivities(self.linearized, self.trajectories)

    def place(self) -> StageOutput:
        return self.design.output

    def invert(self) -> StageOutput:
        return invert(self.context, *self.fitted, self.trajectories)

    def check(self) -> StageOutput:
        return check(self.context, self.data)

    @cached_property
    def _first_design(self) -> Placed:
        return place(self.context)

    @cached_property
    def _twin(self) -> Twin:
        return Twin(self.context, self.readings)

    @cached_property
    def _fitting(self) -> Fitting:
        return Fitting(self.context, self.readings)
