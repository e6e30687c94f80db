"""Events above any integrator: their location, the jumps of the state, and those of its tangents and adjoints."""

from typing import TYPE_CHECKING

from fsmcli.model.system import OpaqueSystem, Start, System
from fsmcli.solvers.integrator import Integrator
from fsmcli.solvers.transitions import Stretch

if TYPE_CHECKING:
    from fsmcli.model.events.hybrid import Events


def with_events(system: System | OpaqueSystem, integrator: Integrator) -> Integrator:
    """The integrator of a whole model, from that of its equations `between_events`."""
    if system.events is None:
        return integrator
    from fsmcli.solvers.events.integrator import EventIntegrator  # Most models have no need of these modules.

    return EventIntegrator(system.events, integrator)


def with_modes(events: "Events | None", start: Start) -> Start:
    """The start for an integrator of the equations `between_events`, whose parameters end with the modes."""
    if events is None:
        return start
    return Start(start.state, events.with_first_modes(events.forcing.start, start.state, start.parameters).parameters)


def stretches_of_run(system: System, integrator: Integrator, start: Start) -> list[Stretch]:
    """The parts of a whole run between its events. Of very many, an even sample."""
    forcing = system.forcing
    if system.events is None:
        return [Stretch(start, forcing.start, forcing.end)]
    from fsmcli.solvers.events.legs import sampled_stretches

    return sampled_stretches(system.events, integrator, start)
