"""What a design is asked to achieve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

from fsmcli.hints import Floats, Progress, no_progress
from fsmcli.probability.draws import RandomStreams

RULE = "fsm"
"""The method that observes at the peaks of the squared sensitivities, and optimises no criterion."""


class LinearizedTarget(Protocol):
    """q functions of the control, such as a forecast, at one control."""

    @property
    def labels(self) -> tuple[str, ...]: ...

    @property
    def values(self) -> Floats:
        """(q,)."""

    @property
    def jacobian(self) -> Floats:
        """(q, p)."""


TargetFunction = Callable[[Floats], LinearizedTarget]


@dataclass(frozen=True)
class Robustness:
    """A design for many draws of the unknowns, instead of one guess."""

    criterion: Literal["average", "worst"]
    """Whether the average efficiency over the draws is maximised, or the worst."""
    draws: int


@dataclass(frozen=True)
class DesignOptions:
    """How the observations are chosen among the candidates, and for what."""

    method: str = RULE
    """`RULE`, or the name of a criterion in `CRITERIA`."""
    count: int | None = None
    """How many candidates to choose. By default the precision or the budget decides, or else the rank."""
    target: tuple[str, ...] | TargetFunction | None = None
    """What is to be estimated: some unknowns by name, or a function of the control. By default all the unknowns."""
    precision: Mapping[str, float] = field(default_factory=dict)
    """The standard deviation that is wanted for each named unknown, or for `target`."""
    robust: Robustness | None = None
    refine: bool = False
    """Whether the times may leave the time grid. It needs a criterion, and a region without `times`."""
    max_count: int = 10_000
    """The most replicates that a precision or a budget may call for."""
    invariant: Callable[[], Floats] | None = None
    """Gives each unknown's part of I1 = tr(SᵀS) on the time grid, (times, unknowns), where the candidates' Jacobians
    are too large to form. It may be an estimate. By default it is computed exactly."""
    random: RandomStreams = field(default_factory=RandomStreams)
    progress: Progress = no_progress

    @property
    def criterion(self) -> str:
        """The name of the criterion that judges a design. The rule is judged by D."""
        if self.method == RULE:
            return "D"
        return self.method
