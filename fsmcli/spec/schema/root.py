"""The whole spec, and the sections that steer the later stages."""

from typing import Any, Literal

from fsmcli.spec.schema.base import Count, Section
from fsmcli.spec.schema.data import Data
from fsmcli.spec.schema.model import Model, Observable, Solver, Span, Truth, UnknownOptions
from fsmcli.spec.schema.place import Place


class Sensitivities(Section):
    invariants: Literal["auto", "exact", "estimate"] = "auto"
    probes: int = 64


class Surface(Section):
    """A list of two names is read as `{controls: [a, b]}`."""

    controls: tuple[str, str]
    ranges: dict[str, tuple[float, float]] = {}
    points: int = 41


class Invert(Section):
    method: Literal["gauss-newton", "newton", "lbfgs"] = "gauss-newton"
    truncate: float | None = None
    max_iterations: Count = 500
    starts: Count = 1
    windows: Count | None = None
    profile: bool | tuple[str, ...] = False
    surface: Surface | None = None


class Sweep(Section):
    t1: Span | None = None
    t2: Span | None = None


class Study(Section):
    vary: dict[str, tuple[Any, ...]] = {}
    repeats: Count = 1


class Spec(Section):
    name: str
    seed: int = 0
    model: Model
    unknowns: dict[str, UnknownOptions]
    """A list of names is read as a mapping to default options."""
    time: Span
    solver: Solver = Solver()
    observe: dict[str, Observable]
    """Every state, when the spec leaves it out."""
    truth: Truth | None = None
    linearize: Literal["background", "truth", "analysis"] | None = None
    """None means the analysis when there are data, and the background otherwise."""
    sensitivities: Sensitivities = Sensitivities()
    place: Place | None = None
    data: Data | None = None
    invert: Invert = Invert()
    sweep: Sweep | None = None
    study: Study | None = None
