"""The paper's rule: observe where each control's squared sensitivity peaks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from fsmcli.hints import Floats
from fsmcli.placement.constraints import Constraints, Design
from fsmcli.placement.scenario import Scenario

# Squared sensitivities that agree to this many digits are equal, so a flat curve peaks at its start.
_DIGITS = 12


@dataclass(frozen=True)
class Move:
    """An observation that is not at the peak of its curve."""

    curve: int
    peak: int
    to: int
    reason: Literal["rank", "taken"]


@dataclass(frozen=True)
class RuleDesign:
    design: Design
    moves: tuple[Move, ...]


@dataclass(frozen=True, eq=False)
class Rule:
    """The rule on one set of candidates."""

    power: Floats
    """(n, curves): a squared sensitivity for each control, or I1 alone for a field."""
    constraints: Constraints
    gramian: Scenario | None = None
    """G, judged by D. Without it the rank is not repaired."""
    in_time_order: bool = True
    """Whether neighbours in the list are neighbours in time, so that a curve has further peaks."""

    def apply(self, count: int | None) -> RuleDesign:
        """Place `count` observations; by default one for each peak, and more if the rank needs them."""
        self.constraints.require(count or 1)
        ruling = self._follow(count)
        if count is None and self.gramian and not self.constraints.is_loose:
            # The first peaks may use up the budget or the room. A count makes each leave enough for the rest.
            rank, size = self.gramian.rank, self.gramian.rows.shape[2]
            for more in range(len(ruling.design) + 1, size + 1):
                if rank(ruling.design) == size or self.constraints.complete([], more) is None:
                    break
                if rank((longer := self._follow(more)).design) <= rank(ruling.design):
                    break
                ruling = longer
        return ruling

    def _follow(self, count: int | None) -> RuleDesign:
        design: Design = []
        moves = []
        waiting = [int(curve) for curve in np.flatnonzero(self.power.max(axis=0) > 0)]
        while waiting and len(design) != count:
            curve = self._next_curve(design, waiting, count)
            waiting.remove(curve)
            peak = int(np.argmax(self._heights[:, curve]))
            if peak in design and self._has_full_rank(design):
                continue
            pick = self._pick(design, count, -self._heights[:, curve])
            if pick is not None and self.gramian and (peak in design or not self._helps(design, pick)):
                pick = self._pick(design, count, self.gramian.with_each(design))
                moves += [Move(curve, peak, pick, "taken" if peak in design else "rank")] if pick is not None else []
            design += [] if pick is None else [pick]
        while not design or (len(design) < count if count else not self._has_full_rank(design)):
            pick = self._pick(design, count, self._extras(design))
            if pick is None or (design and not count and not self._helps(design, pick)):
                break
            design.append(pick)
        if count and len(design) < count:  # A dead end in a tight packing: take the one that is known.
            return RuleDesign(sorted(self.constraints.complete([], count) or []), ())
        return RuleDesign(sorted(design), tuple(moves))

    @cached_property
    def _heights(self) -> Floats:
        top = self.power.max(axis=0)
        return np.round(self.power / np.where(top > 0, top, 1), _DIGITS)

    def _next_curve(self, design: Design, waiting: list[int], count: int | None) -> int:
        """The controls take turns; with too few observations for all, the most informative peak is first."""
        if self.gramian is None or count is None or len(waiting) <= count - len(design):
            return waiting[0]
        peaks = np.argmax(self._heights[:, waiting], axis=0)
        return waiting[int(np.argmin(self.gramian.with_each(design)[peaks]))]

    def _pick(self, design: Design, count: int | None, ranks: Floats) -> int | None:
        return self.constraints.next_pick(design, count or len(design) + 1, ranks)

    def _has_full_rank(self, design: Design) -> bool:
        return self.gramian is None or self.gramian.rank(design) == self.gramian.rows.shape[2]

    def _helps(self, design: Design, pick: int) -> bool:
        if self.gramian is None or self._has_full_rank(design):
            return True
        return self.gramian.rank([*design, pick]) > self.gramian.rank(design)

    def _extras(self, design: Design) -> Floats:
        """Ranks for observations beyond the main peaks: the other peaks, then the highest left."""
        if self.gramian:
            repairing = len(design) < self.gramian.rows.shape[2] and not self._has_full_rank(design)
            if repairing or not self.in_time_order:
                return self.gramian.with_each(design)
        # Merit is at most 2, so no replicate comes before a candidate that is used less.
        return np.asarray(3 * np.bincount(design, minlength=len(self.power)) - self._merit)

    @cached_property
    def _merit(self) -> Floats:
        """A curve's height, raised above all others where it is a local peak, at the ends too."""
        heights = self._heights
        padded = np.pad(heights, ((1, 1), (0, 0)))
        peaks = (heights > padded[:-2]) & (heights >= padded[2:])
        return np.asarray((heights + peaks).max(axis=1))
