"""The values of a data file against the noise of their observables: limits of detection, and counts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.logarithms import transformed
from fsmcli.model.observables import Observables
from fsmcli.spec.schema.root import Spec

if TYPE_CHECKING:
    from fsmcli.data.measurements import Measurements


@dataclass(frozen=True, eq=False)
class Refusal:
    """Some rows of a file whose values are wrong, and why. The cause follows the value."""

    rows: Bools
    cause: str
    fix: str


class LimitedValues:
    """A file's values, each with the limits of detection under which it was read.

    A cell such as `<0.5` has its own limit. Any other has those of its observable, or if the spec gives none, the most
    common limit among that observable's cells. A value beyond a limit of the spec is censored there.
    """

    def __init__(self, found: "Measurements", spec: Spec, observables: Observables) -> None:
        self._found = found
        options = [spec.observe[channel.observable] for channel in observables.channels]
        self._units = observables.log_units[found.channel]
        self._is_count = np.array([each.is_count for each in options])[found.channel]
        self._has_covariance = np.array([bool(each.noise and each.noise.covariance) for each in options])[found.channel]
        is_correlated = [bool(each.noise and each.noise.correlation_keys) for each in options]
        self._is_correlated = np.array(is_correlated)[found.channel]
        self._stated = np.array([each.limits or (-np.inf, np.inf) for each in options]).T[:, found.channel]
        lower, upper = self._stated
        self._is_below = (found.censoring < 0) | ((found.censoring == 0) & (found.value < lower))
        self._is_above = (found.censoring > 0) | ((found.censoring == 0) & (found.value > upper))

    def refusals(self) -> Iterator[Refusal]:
        found = self._found
        value = found.value
        lower, upper = self._stated
        is_number = found.censoring == 0
        is_count = self._is_count
        yield Refusal(is_count & is_number & (value < 0), "is negative, and so is no count", "Correct the cell.")
        fix = "Give the count itself, and put any factor in the observable's `expr`."
        yield Refusal(
            is_count & is_number & (value > 0) & (value % 1 != 0), "is not a whole number, as a count is", fix
        )
        fix = "A count's noise follows from its mean: list the column of sds in `data.ignore`."
        yield Refusal(is_count & ~np.isnan(found.sd), "is a count, and has an sd", fix)
        is_impossible = is_count & ~is_number & (self._own_limits() <= np.where(found.censoring < 0, 0, -1))
        yield Refusal(is_impossible, "is no limit for a count, which is never negative", "Correct the cell.")
        needs_logarithm = (self._units > 0) & ~(is_number & self._is_below)
        fix = "Empty the cell, give the observable a lower limit in `limits`, or leave out `transform`."
        yield Refusal(needs_logarithm & (value <= 0), "has no logarithm", fix)
        fix = "Turn the sign round, or correct the observable's `limits`."
        cause = "follows '>', but is not above the observable's lower limit, so the limit is on the wrong side"
        yield Refusal((found.censoring > 0) & (value <= lower), cause, fix)
        cause = "follows '<', but is not below the observable's upper limit, so the limit is on the wrong side"
        yield Refusal((found.censoring < 0) & (value >= upper), cause, fix)
        fix = "Give the observable's noise as an sd, or empty the cell."
        yield Refusal(self._has_covariance & ~is_number, "is a limit, which does not combine with a covariance", fix)
        cause = "is a limit, which does not combine with correlation_time or correlation_length"
        yield Refusal(self._is_correlated & ~is_number, cause, "Remove that key from the noise, or empty the cell.")

    def compared(self) -> tuple[Floats, Floats | None]:
        """The values, (N,), and their limits, (2, N), as they are compared. The limits are None if there are none.

        A censored reading gets the number that is next beyond its limit.
        """
        values = transformed(self._found.value, self._units)
        lower = self._limits(-1, self._stated[0])
        upper = self._limits(1, self._stated[1])
        if np.isinf(lower).all() and np.isinf(upper).all():
            return values, None
        lower = np.nan_to_num(transformed(lower, self._units), nan=-np.inf, neginf=-np.inf)
        upper = transformed(upper, self._units)
        beyond = [np.nextafter(lower, -np.inf), np.nextafter(upper, np.inf)]
        values = np.select([self._is_below, self._is_above], beyond, np.clip(values, lower, upper))
        return values, np.array([lower, upper])

    def _own_limits(self) -> Floats:
        """The limit in each cell. For a count, `≤5` means `<6`."""
        found = self._found
        strict = np.where(found.censoring < 0, np.floor(found.value) + 1, np.ceil(found.value) - 1)
        return np.where(self._is_count & found.includes_limit, strict, found.value)

    def _limits(self, side: int, stated: Floats) -> Floats:
        found = self._found
        own = self._own_limits()
        has_own = found.censoring == side
        limits = stated.copy()
        for channel in np.unique(found.channel[has_own & np.isinf(stated)]):
            rows = found.channel == channel
            usual = most_common(own[rows & has_own])
            limits[rows & (side * found.value <= side * usual)] = usual
        is_opposite = (found.censoring == -side) & (side * own >= side * limits)
        return np.select([has_own, is_opposite], [own, side * np.inf], limits)


def most_common(values: Floats) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])
