"""The `place` section."""

from typing import Literal

from fsmcli.spec.schema.base import Count, Expression, Positive, Section


class Spacing(Section):
    time: Positive | None = None
    space: Positive | None = None


class Forecast(Section):
    """An expression of the state at `time`; on a grid, at a point or averaged over a region."""

    expr: Expression
    time: float
    at: tuple[float, ...] | None = None
    region: Expression | None = None


class Robust(Section):
    """The words `average` and `worst` are read as `{criterion: word}`."""

    criterion: Literal["average", "worst"] = "average"
    draws: Count = 32


class Place(Section):
    method: Literal["fsm", "D", "A", "E", "c"] = "fsm"
    times: tuple[float, ...] | None = None
    count: Count | None = None
    choose: Literal["times", "sensors", "readings"] = "times"
    window: tuple[float, float] | None = None
    exclude: Expression | None = None
    min_spacing: Spacing = Spacing()
    replicates: bool = False
    refine: bool = False
    cost: Expression | None = None
    budget: Positive | None = None
    target: tuple[Expression, ...] | Forecast | None = None
    """Unknowns or expressions of them (a single one is read as a list of one), or a forecast."""
    robust: Robust | None = None
    precision: dict[str, Positive] | None = None
    """The standard deviation wanted for each named unknown, or for `target`."""
