"""The section `unknowns.NAME.prior`."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, Tag, model_validator

from fsmcli.spec.schema.base import FORM_TAG, Expression, Invalid, Positive, Real, Section, by_type
from fsmcli.spec.schema.data import ArrayFile

# fmt: off
Distribution = Literal[
    "normal", "laplace", "cauchy", "gamma", "exponential", "chisquare", "rayleigh", "uniform",
    "log_normal", "log_laplace", "log_uniform",
]
# fmt: on

_REQUIRED_KEYS: dict[Distribution, tuple[str, ...]] = {
    "normal": ("sd",),
    "laplace": ("sd",),
    "cauchy": ("scale",),
    "gamma": ("shape", "scale"),
    "exponential": ("scale",),
    "chisquare": ("df",),
    "rayleigh": ("scale",),
    "uniform": ("low", "high"),
    "log_normal": ("sd",),
    "log_laplace": ("sd",),
    "log_uniform": ("low", "high"),
}
_OPTIONAL_KEYS: dict[Distribution, tuple[str, ...]] = {
    "normal": ("mean", "of", "length", "smoothness"),
    "laplace": ("mean", "of"),
    "cauchy": ("location",),
    "log_normal": ("mean",),
    "log_laplace": ("mean",),
}

# A density that is infinite at 0 is cut here, so that the cost has a least value.
_LEAST_POSITIVE = 1e-100

Centre = Annotated[
    Annotated[Expression, Tag(FORM_TAG + "expression")]
    | Annotated[tuple[Real, ...], Field(min_length=1), Tag(FORM_TAG + "list")]
    | Annotated[ArrayFile, Tag(FORM_TAG + "file")],
    by_type({dict: "file", list: "list", tuple: "list"}, "expression"),
]
"""Where a prior is centred: one expression, a number for each entry, or a file."""


class Prior(Section):
    """What is believed of an unknown before any observation. By default it is normal, around the first guess."""

    distribution: Distribution = "normal"
    """The family. Each takes its own keys."""
    mean: Centre | None = None
    """The centre of a normal or laplace prior. For log_normal and log_laplace, that of the natural logarithm."""
    sd: Positive | None = None
    """The standard deviation, or the scale of a laplace prior."""
    of: Literal["value"] | None = None
    """With value, a normal or laplace prior is one of the value itself, even with scale: log."""
    length: Positive | None = None
    """The correlation length of a field."""
    smoothness: Positive = 3.0
    """How fast the spectrum of a field falls. It needs a length."""
    location: Centre | None = None
    """The centre of a cauchy prior."""
    scale: Positive | None = None
    """The scale of a cauchy, gamma, exponential or rayleigh prior."""
    shape: Positive | None = None
    """The shape of a gamma prior."""
    df: Positive | None = None
    """The degrees of freedom of a chisquare prior."""
    low: Real | None = None
    """The least value under a uniform or log_uniform prior."""
    high: Real | None = None
    """The largest value under a uniform or log_uniform prior."""

    @model_validator(mode="after")
    def _require_keys_of_distribution(self) -> Self:
        name = self.distribution
        required = _REQUIRED_KEYS[name]
        taken = (*required, *_OPTIONAL_KEYS.get(name, ()))
        if foreign := sorted(self.model_fields_set - {"distribution", *taken}):
            raise Invalid(f"the {name} distribution takes no '{foreign[0]}'", f"Its keys are {', '.join(taken)}.")
        for key in required:
            if key not in self.model_fields_set:
                raise Invalid(f"the {name} distribution needs '{key}'", "Add it.")
        if self.low is not None and self.high is not None:
            if not self.low < self.high:
                raise Invalid(f"low, {self.low:g}, is not below high, {self.high:g}", "Change either.")
            if name == "log_uniform" and self.low <= 0:
                raise Invalid(f"low, {self.low:g}, has no logarithm", "Give the least value itself, above 0.")
        return self

    @property
    def centre(self) -> tuple[str, Centre | None]:
        """The key that centres this distribution, and its value."""
        if self.distribution == "cauchy":
            return "location", self.location
        return "mean", self.mean

    @property
    def gamma_shape(self) -> float | None:
        """The shape, if this is a gamma distribution or one of its special cases."""
        if self.distribution == "exponential":
            return 1.0
        if self.df is not None:
            return self.df / 2
        return self.shape

    @property
    def excludes_zero(self) -> bool:
        """Whether the unknown is positive, and the logarithm of its density has no value at 0."""
        if self.gamma_shape is not None:
            return self.gamma_shape != 1
        return self.distribution in ("rayleigh", "log_normal", "log_laplace", "log_uniform")

    @property
    def support(self) -> tuple[float, float]:
        """The range of the values that it allows. One that `excludes_zero` is kept positive by a log scale."""
        if self.low is not None and self.high is not None:
            return self.low, self.high
        if self.gamma_shape == 1:
            return 0.0, math.inf
        if (self.gamma_shape or 1) < 1 or (self.distribution == "log_laplace" and (self.sd or 1) > 1):
            return _LEAST_POSITIVE, math.inf
        return -math.inf, math.inf
