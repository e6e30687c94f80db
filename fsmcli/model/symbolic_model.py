"""The parts of a model as CasADi functions, gathered in one object."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

from fsmcli.interfaces import Controls
from fsmcli.model.description import ObservableDescription
from fsmcli.model.forcing import Forcing
from fsmcli.model.grid import Grid
from fsmcli.model.initial import InitialConditions
from fsmcli.model.observables import Observables
from fsmcli.model.symbols import State, Symbols
from fsmcli.model.system import OpaqueSystem, Start, System, system_before_start


@dataclass(frozen=True)
class SymbolicModel:
    """A model's equations, initial conditions and observables, before any solver is chosen."""

    symbols: Symbols
    forcing: Forcing
    system: System | OpaqueSystem
    initial: InitialConditions
    truth: InitialConditions | None
    """The start of a twin experiment's true run."""
    controls: Controls
    observables: Observables
    """Those of the spec."""
    warnings: tuple[str, ...]
    reads_steady: bool = False
    """Whether the data or the design has readings at the time `inf`."""

    @property
    def grid(self) -> Grid:
        return self.symbols.grid

    @property
    def states(self) -> Sequence[State]:
        return self.symbols.states

    @property
    def state_size(self) -> int:
        """The number of values in the state."""
        return sum(prod(state.shape) for state in self.states)

    @property
    def every_state(self) -> dict[str, str | None]:
        """The observables, for `ForwardModel.observing`, that are the whole state."""
        return dict.fromkeys(state.name for state in self.states)

    @property
    def free_size(self) -> int:
        """The number of values in the state that are integrated, which leaves out those that a boundary fixes."""
        return self.symbols.size

    @cached_property
    def tangent_size(self) -> int:
        """The number of values in a tangent: the state and the unknown parameters."""
        varied = self.symbols.varied
        return int(varied.numel())

    @cached_property
    def before_start(self) -> System | None:
        """The system from whose steady state the runs start, if they do."""
        if self.symbols.description.equilibration is None:
            return None
        assert isinstance(self.system, System)
        return system_before_start(self.system)

    @property
    def known_starts(self) -> list[Start]:
        """The start of the first guess's run, and then that of the truth's."""
        starts = [self.initial.guess]
        if self.truth:
            starts.append(self.truth.guess)
        return starts

    @property
    def exact(self) -> bool:
        """Whether its derivatives are exact, and not finite differences."""
        return isinstance(self.system, System)

    @property
    def discrete(self) -> bool:
        """Whether it is a map."""
        return isinstance(self.system, System) and self.system.discrete

    @property
    def affine(self) -> bool:
        """Whether the state at any time is affine in the control."""
        if not isinstance(self.system, System):
            return False
        if self.system.events and not self.system.events.affine:
            return False
        jacobian = self.system.jacobian
        if self.before_start and not self.before_start.jacobian.affine:
            return False
        return jacobian.affine and self.initial.affine

    def observables_of(self, expressions: Mapping[str, str | None]) -> Observables:
        """Any observables, at every node. A name with no expression is a state."""
        own = self.observables.descriptions
        if list(own) == list(expressions) and all(own[name].is_only(text) for name, text in expressions.items()):
            return self.observables
        return Observables(self.symbols, {name: ObservableDescription(text) for name, text in expressions.items()})
