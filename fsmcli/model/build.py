"""From a spec to its symbolic model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

from fsmcli import machine
from fsmcli.interfaces import Controls
from fsmcli.model.forcing import Forcing, read_forcing
from fsmcli.model.grid import Grid
from fsmcli.model.initial import InitialConditions
from fsmcli.model.observables import Observables
from fsmcli.model.symbols import State, Symbols
from fsmcli.model.system import OpaqueSystem, Start, System, build_system
from fsmcli.spec.document import Document
from fsmcli.spec.schema.model import Observable

BYTES_PER_VALUE = 4000
"""What a model's graphs, Jacobian and one block of tangents take for each node of each field."""

_UNTRACED = (
    "model.python cannot be traced (it branches on its arguments, or calls code other than NumPy and math), so its "
    "sensitivities come from differences: slower, and good to about six digits."
)
_MODEL_ERROR = (
    "The truth differs from the model in {}, and not only through the unknowns. So the fit has a wrong model, and "
    "sensitivities and predicted standard deviations are the model's, even at the truth. If that is not meant, "
    "change `model` to match, or add to `unknowns`."
)
_UNSEEN_SWITCHES = " With a fixed step they miss a switch on a state or at an unknown time: leave out solver.step."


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
        return int(self.symbols.state.numel())

    @cached_property
    def tangent_size(self) -> int:
        """The number of values in a tangent: the state and the unknown parameters."""
        return int(self.symbols.varied.numel())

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
        return isinstance(self.system, System) and self.system.discrete

    @property
    def affine(self) -> bool:
        """Whether the state at any time is affine in the control."""
        return isinstance(self.system, System) and self.system.jacobian.affine and self.initial.affine


def build_model(document: Document) -> SymbolicModel:
    spec = document.spec
    values = prod(Grid.of(spec.model).shape) * len(spec.model.states)
    machine.require_memory(BYTES_PER_VALUE * values, "model.grid", "the model", "Use fewer points.")
    symbols = Symbols(document)
    forcing = read_forcing(document, symbols.notes)
    initial = InitialConditions(symbols, forcing)
    truth = InitialConditions(symbols, forcing, spec.truth) if spec.truth else None
    controls = initial.controls()
    system = build_system(symbols, forcing, initial.guess)
    if truth and (apart := initial.differences(truth)):
        symbols.notes.append(_MODEL_ERROR.format(", ".join(apart)))
    if not isinstance(system, System):
        symbols.notes.append(_UNTRACED + (_UNSEEN_SWITCHES if spec.solver.step else ""))
    observables = Observables(symbols, spec.observe)
    return SymbolicModel(symbols, forcing, system, initial, truth, controls, observables, tuple(symbols.notes))


def build_observables(model: SymbolicModel, expressions: Mapping[str, str | None]) -> Observables:
    """Other observables than the spec's, at every node. A name with no expression is a state."""
    return Observables(model.symbols, {name: Observable(expr=text) for name, text in expressions.items()})
