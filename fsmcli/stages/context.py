"""What every stage may ask of an experiment."""

import copy
import math
import zlib
from functools import cached_property

import numpy as np

from fsmcli.hints import Floats, Progress, no_progress
from fsmcli.interfaces import Readings
from fsmcli.inversion.evidence import first_prior
from fsmcli.inversion.observations import Observations
from fsmcli.model.forcing import span_times
from fsmcli.model.formulas import at_readings
from fsmcli.probability.prior import GaussianPrior, Prior
from fsmcli.results.scratch import require_room
from fsmcli.results.tree import Group
from fsmcli.sensitivity.forward_model import Dynamics, ModelView
from fsmcli.sensitivity.invariants import Invariants, invariants
from fsmcli.sensitivity.target import Target, evaluate_target
from fsmcli.spec.document import Document
from fsmcli.spec.schema.model import Prior as PriorOptions
from fsmcli.spec.schema.root import Spec


class Context:
    """A model, and the control at which it is linearised. Everything is built when first asked for."""

    def __init__(self, document: Document, jobs: int = 1, progress: Progress = no_progress) -> None:
        self.document, self.spec, self.jobs, self.progress = document, document.spec, jobs, progress
        self.matrix_free = self.spec.solver.matrix_free
        self.observations: Observations | None = None
        """The data that are already in hand, with the weights of their fit."""
        _require_room_for_runs(self.spec)
        self.dynamics = Dynamics(document)
        self.warnings = self.dynamics.notes
        """Shared with the model, which reads some of its files only when they are needed."""
        self.axes = self.dynamics.symbols.grid.nodes
        """The grid's nodes, in the order of the columns of `Readings.point`."""
        self.times = span_times(self.spec.time, reach_end=not self.dynamics.discrete)
        self.truth = self.dynamics.truth.control if self.dynamics.truth else None
        at_truth = self.truth is not None and self.spec.linearize == "truth"
        self.control = self.truth if at_truth and self.truth is not None else self.dynamics.controls.background
        self.linearized_at = "truth" if at_truth else "background"

    def moved(self, control: Floats | None, prior: Prior, observations: Observations | None) -> "Context":
        """The same experiment after a fit; linearised at its estimate, if that is given."""
        _ = self.view
        other = copy.copy(self)
        other.prior, other.observations = prior, observations
        if control is not None:
            other.control, other.linearized_at = control, "analysis"
            vars(other).pop("invariants", None)
        return other

    @cached_property
    def view(self) -> ModelView:
        return self.dynamics.view()

    @cached_property
    def tuned(self) -> tuple[str, ...]:
        """The fields with `prior: auto`."""
        return tuple(name for name, options in self.spec.unknowns.items() if options.prior == "auto")

    @cached_property
    def prior(self) -> Prior:
        """Log scales and priors. Until data have tuned it, `prior: auto` is a broad smooth one."""
        controls, priors = self.dynamics.controls, {}
        for unknown in controls.unknowns:
            prior = self.spec.unknowns[unknown.name].prior
            if isinstance(prior, PriorOptions):
                priors[unknown.name] = GaussianPrior(prior.sd, prior.length, prior.smoothness)
            elif prior:
                size = 1.0 if unknown.log else float(np.sqrt(np.mean(controls.background[unknown.span] ** 2)))
                priors[unknown.name] = first_prior(unknown, size or 1.0)
        return Prior(controls, priors)

    @cached_property
    def invariants(self) -> Invariants:
        options, generator = self.spec.sensitivities, self.generator("probes")
        return invariants(
            self.view, self.control, self.times, options.invariants, options.probes, generator, self.progress
        )

    def power(self) -> Floats:
        """(time, unknown): each unknown's part of I1 along the output grid."""
        return self.invariants.power

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def generator(self, purpose: str, *counters: int) -> np.random.Generator:
        """A stream of random numbers that depends on the seed and these arguments alone."""
        return np.random.default_rng([self.spec.seed, zlib.crc32(purpose.encode()), *counters])

    def target(self, control: Floats) -> Target:
        """`place.target` and its gradient."""
        assert self.spec.place and self.spec.place.target
        return evaluate_target(self.dynamics, self.spec.place.target, control)

    def evaluate(self, key: str, expression: str, readings: Readings) -> Floats:
        """An expression of t, the coordinates, the parameters and the observables' names, at each reading."""
        observables = np.array([channel.observable for channel in self.view.channels])[readings.channel]
        start = self.dynamics.starts.at(self.control)
        return at_readings(self.spec, key, expression, start.parameters, readings, observables)

    def describe(self, group: Group, readings: Readings) -> None:
        """Add when, what and where each reading is, along `obs`."""
        labels = np.array([channel.label for channel in self.view.channels])
        group.add("time", "obs", readings.time, "time")
        group.add("observable", "obs", labels[readings.channel], "observable")
        conditions = self.spec.data.conditions if self.spec.data else ()
        for name, values in zip(self.axes, readings.point.T, strict=True):
            group.add(name, "obs", values, name)
        for name, values in zip(conditions, readings.conditions.T, strict=True):
            group.add(f"condition_{name}", "obs", values, name)
        group.attrs["columns"] = " ".join([*self.axes, *(f"condition_{name}" for name in conditions)])

    def output_labels(self) -> list[str]:
        """Such as `C`, or `u(0.25, 0.5)` on a grid."""
        outputs, channels = self.view.outputs, self.view.channels
        places = (f"({', '.join(f'{x:.10g}' for x in point)})" if len(point) else "" for point in outputs.point)
        return [channels[channel].label + place for channel, place in zip(outputs.channel, places, strict=True)]


def _require_room_for_runs(spec: Spec) -> None:
    """Before the model is built, which takes long on a large grid."""
    times = round((spec.time.end - spec.time.start) / spec.time.step) + 1
    values = len(spec.model.states) * math.prod(axis.points for axis in spec.model.axes.values())
    runs = 2 if spec.truth else 1
    require_room((runs, times, values), "time.step", f"keeping {values:,} values at {times:,} times")
