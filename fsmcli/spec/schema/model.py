"""The sections that say what the system is: `model`, `truth`, `unknowns`, `time`, `solver`, `observe`."""

from typing import Literal

from fsmcli.spec.schema.base import ArrayFile, Count, Expression, FilePath, Matrix, Positive, Section
from fsmcli.spec.schema.data import Series

Initial = Expression | tuple[Expression, ...] | ArrayFile


class Axis(Section):
    start: float = 0.0
    end: float
    points: int


class Grid(Section):
    x: Axis
    y: Axis | None = None


class Condition(Section):
    """One side: exactly one of the three. The word `periodic` is read as `{periodic: true}`."""

    dirichlet: Expression | None = None
    neumann: Expression | None = None
    periodic: bool = False


class Boundary(Section):
    """A state's sides. A single condition is read as that condition on every side."""

    left: Condition | None = None
    right: Condition | None = None
    bottom: Condition | None = None
    top: Condition | None = None


class PythonFunction(Section):
    """Written as `file.py:function`."""

    file: FilePath
    function: str


class Model(Section):
    equations: dict[str, Expression] | None = None
    updates: dict[str, Expression] | None = None
    matrix: Matrix | None = None
    python: PythonFunction | None = None
    grid: Grid | None = None
    boundary: dict[str, Boundary] = {}
    initial: dict[str, Initial]
    parameters: dict[str, float] = {}
    define: dict[str, Expression] = {}
    inputs: dict[str, Series] = {}

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.equations or self.updates or self.initial)


class Truth(Section):
    initial: dict[str, Initial] = {}
    parameters: dict[str, float] = {}


class Prior(Section):
    sd: Positive
    length: Positive | None = None
    smoothness: Positive = 3.0


class UnknownOptions(Section):
    bounds: tuple[float, float] | None = None
    """Either may be infinite, written `.inf` or `null`."""
    scale: Literal["linear", "log"] = "linear"
    prior: Prior | Literal["auto"] | None = None


class Span(Section):
    """Evenly spaced times."""

    start: float = 0.0
    end: float
    step: Positive


class Solver(Section):
    method: Literal["auto", "euler", "rk4", "ssprk3", "cvodes"] = "auto"
    step: Positive | None = None
    rtol: Positive | None = None
    atol: Positive | None = None
    matrix_free: bool | None = None


class NoiseOptions(Section):
    sd: Positive | None = None
    relative: Positive | None = None
    relative_to_mean: Positive | None = None
    covariance: Matrix | None = None


class Observable(Section):
    expr: Expression | None = None
    matrix: Matrix | None = None
    at: tuple[tuple[float, ...], ...] | None = None
    """Points. On a 1D grid a bare number is read as a point."""
    every: Count | None = None
    transform: Literal["log"] | None = None
    noise: NoiseOptions | None = None
