"""The order of the stages, and what they hand to each other. Nothing is computed twice."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from fsmcli.errors import bad_input, keeping_warnings
from fsmcli.interfaces import Readings
from fsmcli.inversion.twin import Twin
from fsmcli.placement.design import DesignResult
from fsmcli.probability.likelihood import Observations
from fsmcli.results.tree import StageOutput
from fsmcli.stages.place.stage import choose_design, place
from fsmcli.stages.sensitivities import sensitivities
from fsmcli.stages.setup import Linearized, Setup
from fsmcli.stages.trajectories import Trajectories

if TYPE_CHECKING:
    from fsmcli.inversion.fit import FitResult, Fitter


@dataclass(frozen=True, eq=False)
class Plan:
    """What later stages need of a design. A `DesignResult` also holds Jacobians, which must not outlive its stage."""

    readings: Readings
    warnings: tuple[str, ...]


class Pipeline:
    """The stages of one experiment. Each asks for what it needs of the earlier ones.

    With data the order is: fit, then design. In a twin it is: design, draw observations, then fit.
    A stage is imported when it first runs, so that a short command starts quickly.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.trajectories = Trajectories(setup)
        self._spec = setup.spec
        self._first_plan: Plan | None = None

    def sensitivities(self) -> StageOutput:
        return sensitivities(self.setup, self.linearized)

    def place(self) -> StageOutput:
        """With data, the next observations."""
        if self.setup.data:
            linearized = self.with_data_in_hand(self.fitted)
        elif self._spec.linearize == "analysis":
            linearized = self.linearized
        else:
            return place(self.setup, self.setup.start, self._choose_first_design())
        return place(self.setup, linearized, choose_design(self.setup, linearized))

    def invert(self) -> StageOutput:
        from fsmcli.stages.invert.stage import invert

        _ = self.readings  # A spec with nothing to fit is refused before any design.
        warnings = self._twin_warnings()
        with keeping_warnings(warnings):
            output = invert(self.setup, self.fitted, self.trajectories)
        return replace(output, warnings=(*warnings, *output.warnings))

    def check(self) -> StageOutput:
        from fsmcli.stages.check import check

        return check(self.setup)

    @property
    def first_plan(self) -> Plan:
        """The design before any fit."""
        if self._first_plan is None:
            self._choose_first_design()
        assert self._first_plan is not None
        return self._first_plan

    @property
    def readings(self) -> Readings:
        """Where the data were taken, or where a twin is observed."""
        if self.setup.observations:
            return self.setup.observations.readings
        if self.setup.truth is None:
            raise bad_input("data", "there is nothing to fit", "Add `data`, or `truth` for a twin experiment.")
        return self.first_plan.readings

    def observations(self, repeat: int = 0) -> Observations:
        """The data, or one of a twin's noise draws."""
        setup = self.setup
        if setup.observations:
            return setup.observations
        drawn = self.twin_draw(repeat)
        knowledge = self._spec.invert.noise
        if knowledge in (None, "known"):
            return drawn
        noise = setup.noise if knowledge == "stated" else setup.noise.unstated()
        return self._twin.as_measured(drawn, noise, has_priors=not setup.prior.is_flat)

    def twin_draw(self, repeat: int = 0) -> Observations:
        """One of a twin's noise draws, with its true likelihood."""
        return self._twin.draw(self.setup.random.generator("observations", repeat))

    def fit(self, repeat: int = 0) -> "FitResult":
        """The fit to the data, or to one of a twin's noise draws."""
        from fsmcli.stages.fitting import ParallelStarts

        fitter = self._fitter
        return fitter.fit(self.observations(repeat), ParallelStarts(self.setup))

    @cached_property
    def fitted(self) -> "FitResult":
        return self.fit()

    @cached_property
    def linearized(self) -> Linearized:
        """The problem where `linearize` puts it. By default that is the background, unless the model fails there."""
        warnings: tuple[str, ...] = ()
        if self.setup.data and not self._spec.linearize:
            warnings = self.trajectories.background_warnings()
        if self._spec.linearize != "analysis" and not warnings:
            return self.setup.start
        estimate = self.fitted.estimate
        problem = replace(self.setup.start.problem, control=estimate.control, prior=estimate.prior)
        return Linearized(problem, "analysis", (*warnings, *self._twin_warnings()))

    def with_data_in_hand(self, fit: "FitResult") -> Linearized:
        """The problem after the fit. By default it is linearised at the estimate, the best guess that there is."""
        estimate = fit.estimate
        start = self.setup.start
        problem = replace(start.problem, prior=estimate.prior, data=estimate.observations)
        if self._spec.linearize in ("background", "truth"):
            return Linearized(problem, start.at, noise_known=estimate.noise_known)
        return Linearized(replace(problem, control=estimate.control), "analysis", noise_known=estimate.noise_known)

    def _choose_first_design(self) -> DesignResult:
        result = choose_design(self.setup, self.setup.start)
        self._first_plan = Plan(result.readings, result.warnings)
        return result

    def _twin_warnings(self) -> tuple[str, ...]:
        """The warnings of the design that a twin's fit rests on."""
        return () if self.setup.data else self.first_plan.warnings

    @cached_property
    def _twin(self) -> Twin:
        setup = self.setup
        readings = self.readings
        assert setup.truth is not None
        return Twin(setup.model.true_system(), setup.truth, setup.noise, readings)

    @cached_property
    def _fitter(self) -> "Fitter":
        from fsmcli.stages.fitting import make_fitter

        return make_fitter(self.setup, self.readings)
