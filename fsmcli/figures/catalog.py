"""Every figure, and what a result must hold for it to be drawn."""

from collections.abc import Callable
from dataclasses import dataclass

from fsmcli.figures import design, estimate, fit, sensitivities, states, study, study_fields, sweep
from fsmcli.figures.sheet import Sheet
from fsmcli.results.result import Result


@dataclass(frozen=True)
class Entry:
    name: str
    """The stem of its file. No part of it comes from the user."""
    applies: Callable[[Result], bool]
    fill: Callable[[Sheet, Result], None]

    def sheet(self, result: Result) -> Sheet:
        sheet = Sheet()
        self.fill(sheet, result)
        if result.failure:
            sheet.note("THE RUN FAILED: this shows what was computed until then.")
        sheet.finish()
        return sheet


def _holds(path: str) -> Callable[[Result], bool]:
    return lambda result: path in result


CATALOG = (
    Entry("trajectories", states.has_states, states.trajectories),
    Entry("fields", states.has_initial_pattern, states.initial_fields),
    Entry("forecast", states.has_forecast, states.forecast),
    Entry("sensitivities", sensitivities.has_few_outputs, sensitivities.sensitivities),
    Entry("power", sensitivities.has_only_power, sensitivities.power),
    Entry("invariants", _holds("sensitivities/I1"), sensitivities.invariants),
    Entry("sensors", design.has_sensors, design.sensors),
    Entry("precision", _holds("place/precision"), design.precision),
    Entry("fit", fit.has_series, fit.fit),
    Entry("residuals", fit.has_residuals, fit.residuals),
    Entry("convergence", _holds("invert/cost"), estimate.convergence),
    Entry("cost", _holds("invert/surface"), estimate.cost),
    Entry("profiles", _holds("invert/profile_rise"), estimate.profiles),
    Entry("correlations", estimate.has_correlations, estimate.correlations),
    Entry("sweep", _holds("sweep/log_det"), sweep.criteria),
    Entry("sweep_sensitivities", sweep.has_estimate_sensitivities, sweep.estimate_sensitivities),
    Entry("study_errors", study.has_errors, study.errors),
    Entry("study_spread", study.has_spread, study.spread),
    Entry("study_fields", _holds("study/snapshot"), study_fields.analyses),
    Entry("study_forecasts", _holds("study/snapshot"), study_fields.forecasts),
)
