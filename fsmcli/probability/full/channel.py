"""The distribution of one channel's readings, as a spec states it."""

import math
from dataclasses import dataclass, field

from fsmcli.errors import Problem
from fsmcli.probability.families.family import MEAN, SCALE, Family
from fsmcli.probability.series_information import Varying


@dataclass(frozen=True)
class ChannelDistribution:
    """A family, with what a spec says of its parameters and of the limits of its readings."""

    observable: str
    family: Family
    keys: tuple[str, ...]
    """The key under `noise` of each parameter after the mean."""
    values: tuple[float | str, ...]
    """Each of those parameters: a number, or an expression that the model evaluates."""
    relative: float = 0.0
    log_unit: float = 0.0
    limits: tuple[float, float] = (-math.inf, math.inf)
    """In the units of the readings themselves, before any logarithm."""
    is_stated: bool = True
    """If no scale is stated, a design takes the one in `values`, and a fit estimates it."""
    depends_on_unknowns: bool = False
    """Whether an unknown is among the names in its expressions."""
    varying: Varying = field(default_factory=Varying)
    """If its noise is correlated, what the unknowns may change of that."""

    @property
    def can_vanish(self) -> bool:
        """Whether a reading may be impossible. Below a lower limit, it is only censored."""
        if self.family.is_discrete or self.limits[0] > 0:
            return False
        scale = self.values[0]
        return bool(self.log_unit or isinstance(scale, str) or not scale)

    def problem(self, parameter: int, value: float, when: str) -> Problem:
        """What to tell a user if the model gives this value, which is not positive, for an entry of θ."""
        key = f"observe.{self.observable}"
        found = f"is {value:.4g} {when}"
        if parameter != MEAN:
            name = self.keys[parameter - SCALE]
            fix = "Change the first guess, or write it so that it stays above zero, as with `scale: log` or abs()."
            if not value and name == "sd":
                fix = "Add a constant part to it, or change the first guess."
            return Problem(f"the {name} {found}, and it must be positive", fix, f"{key}.noise.{name}")
        if not self.family.is_discrete:
            cause = f"the prediction {when} is zero or negative, so it has no logarithm"
            return Problem(cause, "Change the first guess, or leave that row out.", f"{key}.transform")
        if value:
            return Problem(f"the mean of this count {found}", "Change the first guess or the expression.", key)
        fix = "Change the first guess, add a small background rate to the expression, or leave that row out."
        return Problem(f"the mean of this count {found}, where the data have counted some", fix, key)
