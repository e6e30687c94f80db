"""How good a design is: its certificate, its rivals, and what more or fewer observations would give."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fsmcli.errors import InputError
from fsmcli.placement.baselines import evenly_spaced, median_random
from fsmcli.placement.constraints import Design
from fsmcli.placement.counts import curve_counts, designs_by_count
from fsmcli.placement.search import EFFORT
from fsmcli.stages.place.lens import is_truncated
from fsmcli.stages.place.planner import Planner

# Rivals are built one observation at a time, which takes seconds beyond this count.
_MOST_COMPARED = 1000


@dataclass(frozen=True)
class Assessment:
    certificate: str
    """A sentence: on what set the efficiency holds, or why there is none."""
    efficiency: float | None = None
    comparison: list[dict[str, Any]] = field(default_factory=list)
    curve: dict[int, dict[str, float]] = field(default_factory=dict)
    """The predicted sd of each quantity, by the number of observations."""
    robust: dict[str, Any] | None = None


def assess(planner: Planner, design: Design) -> Assessment:
    if planner.is_light:
        return Assessment("There is no bound on the efficiency: for a problem this large it would cost too much.")
    comparison = [_score(planner, name, rival, design) for name, rival in _rivals(planner, design).items() if rival]
    curve = {count: planner.predicted_sd(each) for count, each in _designs_by_count(planner, design).items()}
    return Assessment(_scope(planner, design), comparison[0]["efficiency"], comparison, curve, _robust(planner, design))


def _scope(planner: Planner, design: Design) -> str:
    certificate, options = planner.certificate(design), planner.options
    if certificate is None:
        if is_truncated(planner.menu):
            return "There is no bound on the efficiency: the search kept only the best seen directions."
        return "There is no bound on the efficiency: no design can estimate all that is asked for."
    count = planner.rivals(design)
    rivals = "within the budget" if count is None else f"of {count}"
    off_grid = " (those on the time grid, and the design's own)" if options.refine or options.is_fixed else ""
    how = "comes from trying" if certificate.exhaustive else "is a lower bound, by the convex relaxation, against"
    return f"The efficiency {how} every feasible design {rivals} from {len(planner.menu)} candidates{off_grid}."


def _rivals(planner: Planner, design: Design) -> dict[str, Design | None]:
    constraints, count, options = planner.menu.constraints, len(design), planner.options
    rivals: dict[str, Design | None] = {"chosen": design}
    if count > _MOST_COMPARED:
        return rivals
    with suppress(InputError):  # Without the start time, the rule may have no design of this count.
        rivals["rule"] = design if options.method == "fsm" and not options.is_fixed else planner.ruling(count).design
    if options.choose == "times":
        rivals["even"] = evenly_spaced(constraints, count, skip_first=constraints.time[0] == planner.context.times[0])
    objective = planner.objective(planner.rivals(design))
    return rivals | {"random": median_random(objective, constraints, count, planner.context.generator("place.random"))}


def _score(planner: Planner, name: str, rival: Design, chosen: Design) -> dict[str, Any]:
    objective, certificate = planner.objective(planner.rivals(chosen)), planner.certificate(chosen)
    loss, own = objective.exact_loss(rival), objective.exact_loss(chosen)
    log_det = np.nan if is_truncated(planner.menu) else -planner.controls.size * planner.gramian.exact_loss(rival)
    return {
        "design": name,
        "times": planner.menu.times_of(rival),
        "log_det": log_det if np.isfinite(log_det) else np.nan,
        "efficiency": certificate and certificate.efficiency(loss),
        "relative": np.exp(own - loss) if np.isfinite(own) else np.nan,
    }


def _designs_by_count(planner: Planner, design: Design) -> dict[int, Design]:
    counts = curve_counts(len(design))
    if planner.options.method != "fsm":
        search = planner.search(planner.objective(planner.rivals(design)), EFFORT / 6)
        return designs_by_count(search, counts, {len(design): design})
    designs = {len(design): design}
    with suppress(InputError):  # The curve ends at the first count that the constraints do not allow.
        for count in counts:
            if count not in designs and count <= _MOST_COMPARED:
                designs[count] = planner.ruling(count).design
    return dict(sorted(designs.items()))


def _robust(planner: Planner, design: Design) -> dict[str, Any] | None:
    if (robust := planner.options.robust) is None:
        return None
    losses = np.array([scenario.exact_loss(design) for scenario in planner.scenarios])
    excess = np.maximum(losses - planner.best_losses(planner.rivals(design)), 0)
    efficiencies = {"average": np.exp(-excess.mean()), "worst": np.exp(-excess.max())}
    return {"criterion": robust.criterion, "draws": robust.draws, **efficiencies}
