"""From a menu of candidates to a design, by the method that the spec asks for."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fsmcli.errors import InputError, NumericalError, bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.placement.certificate import Certificate, certify
from fsmcli.placement.constraints import Design
from fsmcli.placement.counts import fewest_for_estimability, fewest_that_suffice
from fsmcli.placement.criteria import DOptimality
from fsmcli.placement.objective import Objective
from fsmcli.placement.peaks import Move, PeakRule, RuleDesign
from fsmcli.placement.preconditioner import Preconditioner
from fsmcli.placement.scenario import Scenario
from fsmcli.placement.search import EFFORT, Search
from fsmcli.spec.schema.place import MOST_OBSERVATIONS
from fsmcli.stages.place.draws import draw_controls
from fsmcli.stages.place.lens import ReducedJacobian, is_truncated
from fsmcli.stages.place.menu import CandidateSet
from fsmcli.stages.place.target import DesignTarget

# The rule and fixed times are judged only if that is quick: a limit on readings * controls * rows in a block.
_QUICK = 3e7
# Merely listing a reading costs this much of it.
_PER_READING = 30
# Beyond this, a default count of stations or single readings is more than anyone would deploy.
_MOST_BY_DEFAULT = 200
# Without replicates, the search for the fewest that reach a precision stops here.
_MOST_DISTINCT = 1024


class Planner:
    """The objectives and designs for one menu. Each costly part is made when it is first needed."""

    def __init__(self, menu: CandidateSet) -> None:
        self.menu, self.context, self.options = menu, menu.context, menu.options
        self.controls = self.context.view.controls
        self.has_field = bool(self.controls.in_field.any()) or is_truncated(menu)
        """Whether the unknowns are treated as a whole, like a field: a very long vector counts as one."""
        self.aim = DesignTarget(self.context, self.options, self.context.control)
        self._best_losses: dict[int | None, Floats] = {}
        self._certificates: dict[int | None, Certificate] = {}

    @cached_property
    def is_light(self) -> bool:
        """Whether the design is made without the Jacobian of every candidate, and so is not judged."""
        options, size = self.options, self.controls.size
        if options.choose != "times" or options.precision or options.robust:
            return False
        if options.method != "fsm":
            return options.is_fixed and is_truncated(self.menu)
        rows = min(int(self.menu.sizes.max()), size) if self.has_field else 1
        return is_truncated(self.menu) or len(self.menu.cells) * max(size * rows, _PER_READING) > _QUICK

    def choose(self) -> Design:
        options = self.options
        if options.is_fixed:
            return self.menu.find(np.sort(options.times or ()))
        if options.method == "fsm":
            ruling = self.ruling(self.count)
            for move in ruling.moves:
                self.context.warn(self._explain(move))
            return ruling.design
        design = self._optimum(self.count, EFFORT)
        certificate, objective = self.certificate(design), self.objective(self.count)
        if not certificate or certificate.best == design:
            return design
        # A rounded relaxation may leave money unspent, or be a swap away from something better.
        polished = sorted(self.search(objective, EFFORT).exchange(certificate.best, self.count))
        return min(design, certificate.best, polished, key=objective.exact_loss)

    @cached_property
    def count(self) -> int | None:
        """How many to choose. None leaves it to the rule's peaks, or to the budget."""
        options, constraints = self.options, self.menu.constraints
        if options.is_fixed or options.count:
            return len(options.times or ()) if options.is_fixed else options.count
        if options.precision:
            if self.fewest is None:
                fix = "Ask for less, allow replicates, or loosen the window, spacing or budget."
                raise bad_input("place.precision", "no design that was found within the constraints reaches it", fix)
            return max(self.fewest, 1)
        if options.budget and options.method != "fsm":
            if options.replicates and constraints.cost.min() * MOST_OBSERVATIONS < options.budget:
                cause = f"it buys more than {MOST_OBSERVATIONS} replicates"
                raise bad_input("place.budget", cause, "Give place.count, or raise the costs.")
            return None
        if self.has_field:
            return self._count_for_field()
        return None if options.method == "fsm" else fewest_for_estimability(self.nominal, self.gramian, constraints)

    @cached_property
    def fewest(self) -> int | None:
        """The least count whose design, by this method, reaches `place.precision`; 0 if the data or priors do."""
        constraints, meets = self.menu.constraints, self.is_precise

        def reaches(count: int) -> bool | None:
            try:
                by_rule = self.options.method == "fsm"
                return meets(self.ruling(count).design if by_rule else self._optimum(count, EFFORT / 10))
            except InputError:
                return None

        if meets([]):
            return 0
        everything = list(range(len(constraints)))
        if not meets(everything) and not constraints.replicates:
            return None
        return fewest_that_suffice(reaches, MOST_OBSERVATIONS if constraints.replicates else _MOST_DISTINCT)

    def is_precise(self, design: Design) -> bool:
        found = self.predicted_sd(design)
        return all(found[name] <= wanted for name, wanted in (self.options.precision or {}).items())

    def predicted_sd(self, design: Design) -> dict[str, float]:
        """For each unknown and the target: infinite where the design cannot estimate it."""
        losses = self.nominal.exact_losses(design, list(self._gauges.values()))
        return dict(zip(self._gauges, np.exp(np.array(losses) / 2).tolist(), strict=True))

    def ruling(self, count: int | None) -> RuleDesign:
        rule, rows = self._rule
        ruling = rule.apply(count)
        moves = (replace(move, peak=rows[move.peak], destination=rows[move.destination]) for move in ruling.moves)
        return RuleDesign(rows[ruling.design].tolist(), tuple(moves))

    def search(self, objective: Objective, effort: float) -> Search:
        return Search(objective, self.menu.constraints, self.context.generator("place.search"), effort)

    def objective(self, count: int | None) -> Objective:
        worst = self.options.robust is not None and self.options.robust.criterion == "worst"
        return Objective(self.scenarios, self.best_losses(count) if worst else None)

    def best_losses(self, count: int | None) -> Floats:
        """The loss of each scenario's own best design."""
        if count not in self._best_losses:
            alone = [Objective((scenario,)) for scenario in self.scenarios]
            losses = [each.loss(self.search(each, EFFORT / len(alone)).best(count)) for each in alone]
            self._best_losses[count] = np.array(losses)
        return self._best_losses[count]

    def rivals(self, design: Design) -> int | None:
        """The count of the designs that `design` competes with; None for all within the budget."""
        spends = self.options.method != "fsm" and self.count is None
        return None if spends else len(design)

    def certificate(self, design: Design) -> Certificate | None:
        if self.is_light or is_truncated(self.menu) or not all(each.estimable for each in self.scenarios):
            return None
        count = self.rivals(design)
        if count not in self._certificates:
            self._certificates[count] = certify(self.objective(count), self.menu.constraints, count, design)
        return self._certificates[count]

    @cached_property
    def lenses(self) -> list[ReducedJacobian]:
        """One for each scenario."""
        if self.options.robust is None:
            return [self._lens]
        draws = draw_controls(self.context, self.options.robust.draws)
        return [ReducedJacobian(self.menu, control, replace(self.aim, control=control).gradients) for control in draws]

    @cached_property
    def scenarios(self) -> tuple[Scenario, ...]:
        if self.options.robust is None:
            return (self.nominal,)
        scenarios = []
        for done, lens in enumerate(self.lenses, start=1):
            try:
                rows, _ = lens.blocks(self.menu.all_readings, self.menu.sizes)
            except NumericalError as error:
                advice = "Narrow the priors or bounds."
                raise NumericalError(f"The model fails at draw {done} of place.robust. {advice} {error}") from error
            scenarios.append(replace(self.aim, control=lens.control).scenario(lens, rows))
            self.context.progress("Draws of the unknowns", done, len(self.lenses))
        return tuple(scenarios)

    @cached_property
    def nominal(self) -> Scenario:
        """The scenario at the control where the spec linearises."""
        return self.aim.scenario(self._lens, self._blocks[0])

    @cached_property
    def gramian(self) -> Scenario:
        """G without the priors, judged by D in the user's units. Only for a full basis."""
        rows, base = self._blocks[0], self._lens.data_rows
        frame = Preconditioner.of(rows, base, self.context.view.accuracy)
        return Scenario.of(frame, rows, base, self._lens.directions(), DOptimality())

    @cached_property
    def _lens(self) -> ReducedJacobian:
        return ReducedJacobian(self.menu, self.context.control, self.aim.gradients)

    @cached_property
    def _blocks(self) -> tuple[Floats, Floats]:
        return self._lens.blocks(self.menu.all_readings, self.menu.sizes)

    @cached_property
    def _gauges(self) -> dict[str, Scenario]:
        return self.aim.gauges(self._lens, self.nominal)

    def _optimum(self, count: int | None, effort: float) -> Design:
        return self.search(self.objective(count), effort).best(count)

    def _count_for_field(self) -> int:
        least = min(-(-self.controls.size // int(self.menu.sizes.max())), max(len(self.menu) - 1, 1))
        if self.options.choose != "times" and least > _MOST_BY_DEFAULT:
            cause = f"it would take {least} {self.options.choose} to determine the field without a prior"
            raise bad_input("place.count", cause, "Say how many to choose, or give a budget or a precision.")
        return least

    @cached_property
    def _rule(self) -> tuple[PeakRule, Ints]:
        """The rule on its own candidates, and where those are on the menu."""
        grid, time, by_time = self.context.times, self.menu.heads.time, self.options.choose == "times"
        given = self.options.times is not None and not by_time
        rows = np.arange(len(time)) if given else np.flatnonzero(time > grid[0])
        if not len(rows):
            raise bad_input("place.window", "only the start is left, which the rule does not use", "Allow more.")
        if self.is_light or (by_time and is_truncated(self.menu)):
            power = np.column_stack([np.interp(time, grid, curve) for curve in self.context.power().T])
        else:
            power = self._blocks[1]
        gramian = None if self.is_light or (self.has_field and by_time) else self._volume().take(rows)
        curves = power.sum(axis=1, keepdims=True) if self.has_field else power
        return PeakRule(curves[rows], self.menu.constraints.take(rows), gramian, by_time), rows

    def _volume(self) -> Scenario:
        """What the rule consults beyond its peaks: G or, for a field, G with the priors."""
        if self.has_field:
            return self.nominal.with_target(np.eye(self._lens.basis.shape[1]), DOptimality())
        return self.gramian

    def _explain(self, move: Move) -> str:
        name = "the field" if self.has_field else self.controls.labels[move.curve]
        why = "is already taken" if move.reason == "taken" else "would leave G singular"
        return (
            f"The squared sensitivity to {name} peaks at {self.menu.label(move.peak)}, which {why}; "
            f"the rule moves to {self.menu.label(move.destination)}, the best that raises the rank."
        )
