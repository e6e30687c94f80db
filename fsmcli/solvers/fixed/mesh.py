"""The steps of a fixed-step run, and where along them it is read.

A time between two nodes is reached by a side step, after which the run goes on from the node. So the
prediction at one time never depends on which other times are read.
"""

from dataclasses import dataclass

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.model.forcing import Forcing, tidy
from fsmcli.solvers.schemes import MAP, Scheme
from fsmcli.spec.limits import SOLVER_STEPS

ADVANCE, READ, SIDE = range(3)

# A time within this share of a step from a node is that node.
_ON_NODE = 1e-9


@dataclass(frozen=True)
class Mesh:
    """Entries in the order in which they happen: a step, a reading, or a side step with its reading."""

    kind: Ints
    time: Floats
    """Where the entry starts."""
    step: Floats
    reads: Ints
    """The number of readings before each entry, and at the end."""

    def stage_times(self, entries: Ints, scheme: Scheme, forcing: Forcing) -> Floats:
        """(entries, stages), held just inside each step so that a switch at either end is on the right side."""
        start, step = self.time[entries, None], self.step[entries, None]
        if scheme is MAP:
            return start
        margin = np.minimum(forcing.instant, step / 2)
        return start + np.clip(step * scheme.nodes, margin, step - margin)


def build_mesh(forcing: Forcing, scheme: Scheme, step: float, switches: Floats, times: Floats) -> Mesh:
    slack = max(_ON_NODE * step, forcing.instant)
    count = int((times[-1] - forcing.start + slack) / step)
    if count > SOLVER_STEPS:
        cause = f"a step of {step:g} makes {count:,} steps, and the limit is {SOLVER_STEPS:,}"
        raise bad_input("solver.step", cause, "Lengthen the step, shorten `time`, or use `method: cvodes`.")
    nodes = tidy(forcing.start + step * np.arange(count + 1), max(abs(forcing.start), abs(forcing.end)))
    if len(switches := switches[switches < times[-1] + slack]):
        nearest = np.minimum(np.rint((switches - forcing.start) / step).astype(np.int64), count)
        replaced = nearest[(np.abs(nodes[nearest] - switches) <= slack) & (nearest > 0)]
        nodes = np.union1d(np.delete(nodes, replaced), switches)
    below = np.searchsorted(nodes, times + slack, side="right") - 1
    rest = times - nodes[below]
    if scheme is MAP and np.any(rest > slack):
        cause = f"a map has no state at t = {times[rest > slack][0]:g}, between two of its steps"
        raise bad_input("time.step", cause, "Observe at time.start plus whole steps.")
    sizes = np.diff(nodes)
    sizes[np.abs(sizes - step) <= forcing.instant] = step
    kind = np.insert(np.full(len(sizes), ADVANCE), below, np.where(rest > slack, SIDE, READ))
    steps = np.ones(len(kind)) if scheme is MAP else np.insert(sizes, below, rest)
    return Mesh(kind, np.insert(nodes[:-1], below, nodes[below]), steps, np.r_[0, np.cumsum(kind != ADVANCE)])
