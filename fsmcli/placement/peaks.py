"""The rule of the forward sensitivity method: observe where each control's squared sensitivity peaks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from fsmcli.hints import Floats
from fsmcli.placement.constraints import Constraints, Design
from fsmcli.placement.feasibility import completion, is_feasible_count, next_member, require_feasible_count
from fsmcli.placement.scenario import Scenario

# Squared sensitivities that agree to this many digits are equal, so a flat curve peaks at its start.
_DIGITS = 12
# This exceeds any merit, which is at most 2, so that no replicate comes before a candidate that is used less.
_REPLICATE_PENALTY = 3


@dataclass(frozen=True)
class Move:
    """An observation that the rule placed away from the peak of its curve."""

    curve: int
    peak: int
    destination: int
    reason: Literal["rank", "taken"]
    """The peak would not raise the rank of G, or is in the design already."""


@dataclass(frozen=True)
class RuleDesign:
    """A design by the rule, and where it departs from the peaks."""

    design: Design
    moves: tuple[Move, ...]


@dataclass(frozen=True, eq=False)
class PeakRule:
    """The placement rule of Ahmed, San, Lakshmivarahan and Lewis (2023), on one set of candidates.

    For each control j the rule observes where Σᵢ Sᵢⱼ², the squared sensitivity of the outputs, is largest. For a field
    it observes where the invariant I1 = tr(SᵀS) is largest. It ignores the noise.

    The peaks alone can leave the Gramian G singular. Beyond the paper, an observation whose peak would not raise the
    rank of G therefore moves to the candidate that raises det G most.
    """

    power: Floats
    """(n, curves): the squared sensitivity to each control, or I1 alone for a field."""
    constraints: Constraints
    gramian: Scenario | None = None
    """G, judged by D-optimality. Without it the rank is not repaired."""
    in_time_order: bool = True
    """Whether neighbours in the list of candidates are neighbours in time, so that a curve has local peaks."""

    def apply(self, count: int | None) -> RuleDesign:
        """Place `count` observations; by default one for each peak, and more if the rank of G needs them."""
        require_feasible_count(self.constraints, count or 1)
        result = self._place(count)
        gramian = self.gramian
        if count is not None or gramian is None or not self.constraints.couples_candidates:
            return result
        # The first peaks may use up the budget or the room. A count makes each leave enough for the rest.
        for larger_count in range(len(result.design) + 1, gramian.dimension + 1):
            if gramian.has_full_rank(result.design) or not is_feasible_count(self.constraints, larger_count):
                break
            larger = self._place(larger_count)
            if gramian.rank(larger.design) <= gramian.rank(result.design):
                break
            result = larger
        return result

    def _place(self, count: int | None) -> RuleDesign:
        at_peaks = self._place_at_peaks(count)
        design = self._extend(at_peaks.design, count)
        if count and len(design) < count:  # A dead end in a tight packing: take the design that is known to fit.
            return RuleDesign(sorted(completion(self.constraints, [], count) or []), ())
        return RuleDesign(sorted(design), at_peaks.moves)

    def _place_at_peaks(self, count: int | None) -> RuleDesign:
        """At most one observation for each curve, at the highest point that the constraints allow."""
        design: Design = []
        moves = []
        waiting = [int(curve) for curve in np.flatnonzero(self.power.max(axis=0) > 0)]
        while waiting and len(design) != count:
            curve = self._next_curve(design, waiting, count)
            waiting.remove(curve)
            peak = int(np.argmax(self._heights[:, curve]))
            is_taken = peak in design
            if is_taken and not self._lacks_rank(design):
                continue
            member = self._next_member(design, count, -self._heights[:, curve])
            if member is None:
                continue
            if self.gramian and (is_taken or self._wastes_rank(design, member)):
                member = self._next_member(design, count, self.gramian.losses_after_adding(design))
                if member is None:
                    continue
                moves.append(Move(curve, peak, member, "taken" if is_taken else "rank"))
            design.append(member)
        return RuleDesign(design, tuple(moves))

    def _extend(self, design: Design, count: int | None) -> Design:
        """Add observations up to `count` or, without a count, as long as they raise the rank of G."""
        design = list(design)
        while self._needs_more(design, count):
            member = self._next_member(design, count, self._ranks_beyond_peaks(design))
            if member is None:
                break
            if design and not count and self._wastes_rank(design, member):
                break
            design.append(member)
        return design

    def _needs_more(self, design: Design, count: int | None) -> bool:
        if count:
            return len(design) < count
        return not design or self._lacks_rank(design)

    def _next_curve(self, design: Design, waiting: list[int], count: int | None) -> int:
        """The controls take turns. With too few observations for all of them, the most informative peak is first."""
        if self.gramian is None or count is None or len(waiting) <= count - len(design):
            return waiting[0]
        peaks = np.argmax(self._heights[:, waiting], axis=0)
        losses = self.gramian.losses_after_adding(design)
        return waiting[int(np.argmin(losses[peaks]))]

    def _next_member(self, design: Design, count: int | None, ranks: Floats) -> int | None:
        return next_member(self.constraints, design, count or len(design) + 1, ranks)

    def _lacks_rank(self, design: Design) -> bool:
        return self.gramian is not None and not self.gramian.has_full_rank(design)

    def _wastes_rank(self, design: Design, candidate: int) -> bool:
        """Whether G lacks rank, and the candidate would not raise it."""
        if self.gramian is None or self.gramian.has_full_rank(design):
            return False
        return self.gramian.rank([*design, candidate]) <= self.gramian.rank(design)

    def _ranks_beyond_peaks(self, design: Design) -> Floats:
        """The order of further observations: what G needs, then the local peaks, then the highest points left."""
        if self.gramian:
            needs_repair = len(design) < self.gramian.dimension and self._lacks_rank(design)
            if needs_repair or not self.in_time_order:
                return self.gramian.losses_after_adding(design)
        uses = np.bincount(design, minlength=len(self.power))
        return np.asarray(_REPLICATE_PENALTY * uses - self._merit)

    @cached_property
    def _heights(self) -> Floats:
        """(n, curves): each curve as a share of its highest point."""
        highest = self.power.max(axis=0)
        return np.round(self.power / np.where(highest > 0, highest, 1), _DIGITS)

    @cached_property
    def _merit(self) -> Floats:
        """(n,): the greatest height of any curve, plus 1 where that is a local peak. An end can be a peak."""
        heights = self._heights
        padded = np.pad(heights, ((1, 1), (0, 0)))
        is_peak = (heights > padded[:-2]) & (heights >= padded[2:])
        return np.asarray(np.where(is_peak, heights + 1, heights).max(axis=1))
