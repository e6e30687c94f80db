"""Where the time of a run is cut for quadrature: first where the model is not smooth, and then where errors are."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.model.symbolic_model import Treatment
from fsmcli.model.system import Start, System, system_with_integrands
from fsmcli.sensitivity.predictor import ModelParts
from fsmcli.sensitivity.spans.quadrature import Quadrature, Spans
from fsmcli.solvers.events.firing import LOCATION_ERROR
from fsmcli.solvers.restarts import unfelt_in_time
from fsmcli.solvers.segments import longest_step

Edges = Mapping[int, Floats]
"""The increasing ends of the panels of each run."""

# No panel is longer than this many of a solver's longest steps, so that no two nodes are further apart than one.
_LONGEST_PANEL = 8
_PARTS = 4
# A panel is not divided if it is shorter than this many instants, or this many fixed steps.
_SHORTEST_INSTANTS = 64
_SHORTEST_STEPS = 2
# A crossing gets a panel on either side that is this many times as long as the error in its time.
_CROSSING_MARGIN = 2
_CACHED_TREATMENTS = 64


class Panels:
    """The panels for some spans under one model."""

    def __init__(self, parts: ModelParts, spans: Spans) -> None:
        self._parts = parts
        self._spans = spans
        self._transitions: dict[tuple[Treatment, bytes], Floats] = {}

    def first(self, control: Floats) -> Edges:
        """Panels that end at every switch, event and steep transition of the runs at this control."""
        spans = self._spans
        if spans.steps is not None:
            return dict.fromkeys(spans.rows, spans.steps)
        edges = {}
        for run, rows in spans.rows.items():
            ends = np.union1d(spans.starts[rows], spans.ends[rows])
            breaks = self._breaks(run, control, ends[-1])
            ends = np.union1d(ends, breaks[(breaks > ends[0]) & (breaks < ends[-1])])
            counts = np.ceil(np.diff(ends) / (_LONGEST_PANEL * longest_step(spans.forcing))).astype(np.int64)
            is_long = counts > 1
            inner = map(np.linspace, ends[:-1][is_long], ends[1:][is_long], counts[is_long] + 1)
            edges[run] = np.unique(np.concatenate([ends, *inner]))
        return edges

    def divisible(self, quadrature: Quadrature) -> Bools:
        """The cells that are longer than the solver can resolve."""
        cells = quadrature.cells
        shortest = np.zeros(len(self._parts.initials))
        for run in self._spans.rows:
            shortest[run] = self._shortest(run)
        return np.asarray(cells.high - cells.low > shortest[self._spans.readings.condition[cells.source]])

    def divided(self, quadrature: Quadrature, chosen: Bools) -> Edges:
        """The panels of a quadrature, in which those of the chosen cells are divided."""
        cells = quadrature.cells
        runs = self._spans.readings.condition[cells.source[chosen]]
        inner = np.linspace(cells.low[chosen], cells.high[chosen], _PARTS + 1)[1:-1]
        return {run: np.union1d(edges, inner[:, runs == run]) for run, edges in quadrature.edges.items()}

    def _shortest(self, run: int) -> float:
        forcing = self._spans.forcing
        treatment = self._parts.treatment(run)
        step = self._parts.integrators[treatment].capabilities.fixed_step
        shortest = max(_SHORTEST_INSTANTS * forcing.instant, _SHORTEST_STEPS * step)
        if treatment.system.events and treatment.system.events.can_cross:
            return max(shortest, 2 * _CROSSING_MARGIN * LOCATION_ERROR * (forcing.end - forcing.start))
        return shortest

    def _breaks(self, run: int, control: Floats, end: float) -> Floats:
        parts = self._parts
        treatment = parts.treatment(run)
        start = parts.initials[run].at(control)
        found = [_with_integrands(treatment).switch_times(start.parameters), self._steep_times(treatment, start)]
        if events := treatment.system.events:
            parts.counter.state_runs += 1
            jumps = parts.solve(run, control, np.array([end]))[1].jump_times()
            found.append(jumps)
            if events.can_cross:
                margins = _CROSSING_MARGIN * LOCATION_ERROR * (jumps - events.forcing.start)
                found += [jumps - margins, jumps + margins]
        return np.concatenate(found)

    def _steep_times(self, treatment: Treatment, start: Start) -> Floats:
        """Times within the pulses that could pass between two nodes."""
        system = _with_integrands(treatment)
        key = (treatment, system.step_arguments.key(start.parameters))
        if key not in self._transitions:
            if len(self._transitions) > _CACHED_TREATMENTS:
                self._transitions.clear()
            accuracy = self._parts.integrators[treatment].accuracy
            self._transitions[key] = unfelt_in_time(system, start, accuracy).times
        return self._transitions[key]


@lru_cache(maxsize=_CACHED_TREATMENTS)
def _with_integrands(treatment: Treatment) -> System:
    return system_with_integrands(treatment.system)
