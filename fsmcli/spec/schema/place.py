"""The `place` section, which says how observations are chosen."""

import math
from typing import Annotated, Literal

from pydantic import Field, Tag

from fsmcli.spec.schema.base import (
    FORM_TAG,
    ONE_OR_MORE,
    Count,
    Expression,
    Positive,
    Reals,
    Section,
    Time,
    by_type,
    short_for,
)

MOST_OBSERVATIONS = 10_000
"""The largest `count`, and the longest list of `times`."""

_MOST_DRAWS = 1000
"""The most draws of a robust design. Each draw needs its own run of the sensitivities."""


class Spacing(Section):
    """The least distance between two observations."""

    time: Positive | None = None
    """In time."""
    space: Positive | None = None
    """In space, on a grid."""


class Forecast(Section):
    """An expression of the state at `time`; on a grid, at a point or averaged over a region."""

    expr: Expression
    """An expression of the states and parameters."""
    time: Time
    """The time of the forecast, or inf for the steady state."""
    at: Reals | None = None
    """A point of the grid."""
    region: Expression | None = None
    """A condition on the coordinates; the forecast is the mean where it holds."""
    condition: Annotated[tuple[Expression, ...], Field(min_length=1), ONE_OR_MORE] | None = None
    """The named conditions in which it is forecast. By default all."""


class Robust(Section):
    """The words `average` and `worst` are read as `{criterion: word}`."""

    criterion: Literal["average", "worst"] = "average"
    """Maximise the average efficiency over the draws, or the worst."""
    draws: Annotated[Count, Field(le=_MOST_DRAWS)] = 32
    """The number of draws from the priors or bounds."""


_Target = Annotated[
    Annotated[tuple[Expression, ...], Field(min_length=1), ONE_OR_MORE, Tag(FORM_TAG + "list")]
    | Annotated[Forecast, Tag(FORM_TAG + "forecast")],
    by_type({dict: "forecast"}, "list"),
]


class Place(Section):
    """When and where to observe."""

    method: Literal["fsm", "D", "A", "E", "c"] = "fsm"
    """The rule of the forward sensitivity method, or an optimality criterion."""
    times: Annotated[tuple[Time, ...], Field(min_length=1), ONE_OR_MORE] | None = None
    """Fixed times, which the method then only judges; with sensors, when they are read. inf is the steady state."""
    count: Annotated[Count, Field(le=MOST_OBSERVATIONS)] | None = None
    """How many to choose. By default the fewest that can do."""
    choose: Literal["times", "sensors", "readings"] = "times"
    """What is chosen: times, stations, or single readings of one output at one time."""
    window: tuple[Time, Time] | None = None
    """[first, last] time allowed. By default the whole span. If the last is inf, the steady state is a candidate."""
    exclude: Expression | None = None
    """A condition on time, coordinates and observables; nothing is placed where it holds."""
    min_spacing: Spacing = Field(default_factory=Spacing)
    """The least distance between two observations."""
    replicates: bool = False
    """Whether one candidate may be chosen more than once."""
    refine: bool = False
    """Whether times may move off the time grid."""
    cost: Expression | None = None
    """The cost of an observation, as an expression of time, coordinates and observables."""
    budget: Positive | None = None
    """The most that the design may cost."""
    target: _Target | None = None
    """Unknowns or expressions of them (a single one is read as a list of one), or a forecast."""
    robust: Annotated[Robust, short_for("criterion", {"enum": ["average", "worst"]})] | None = None
    """Design for draws of the unknowns: average, worst, or a mapping."""
    precision: dict[str, Positive] | None = None
    """The standard deviation wanted for each named unknown, or for `target`."""

    @property
    def is_fixed(self) -> bool:
        """Whether `times` is the whole design, so that nothing is left to choose."""
        return self.times is not None and self.choose == "times"

    @property
    def steady_keys(self) -> list[str]:
        """The keys that ask for a reading of the steady state."""
        times = {"place.times": self.times, "place.window": self.window}
        if isinstance(self.target, Forecast):
            times["place.target.time"] = (self.target.time,)
        return [key for key, listed in times.items() if math.inf in (listed or ())]
