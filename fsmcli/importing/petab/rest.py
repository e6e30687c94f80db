"""The test that an equilibration means the same in PEtab, where time runs during it, as in a spec, where it is held."""

import math
from collections.abc import Mapping, Sequence

from fsmcli.importing.algebra import TIME, call
from fsmcli.importing.events import SpecEvent
from fsmcli.importing.odes import OdeModel
from fsmcli.importing.place import Place
from fsmcli.spec.constants import evaluate
from fsmcli.spec.expressions import Name, Node, names

_TIMES = tuple(10 ** (step / 4) for step in range(-16, 41))
"""Four times in each decade, from 1e-4 to 1e10."""
_SAME = 1e-9


def require_no_clock(
    model: OdeModel, events: Sequence[SpecEvent], settings: Mapping[str, Node], start: float, place: Place
) -> None:
    """Refuse an equilibration in which time has an effect. Most models switch their timed inputs off for it."""
    timed = model.formulas.following([TIME.name])
    trees = [*model.equations.items(), *model.algebraic.items()]
    for event in events:
        if not isinstance(event.trigger, float):
            trees += [(key, call("where", event.trigger, new, Name(key))) for key, new in event.changes.items()]
    trees = [(key, tree) for key, tree in trees if names(tree) & timed]
    if not trees:
        return
    nominal = model.numbers()
    # The states get values with no relation to each other, so that no term vanishes by chance.
    given = {key: 1 + math.sin(index + 1) / 2 for index, key in enumerate((*model.equations, *model.algebraic))}
    initial = {key: evaluate(tree, nominal) for key, tree in settings.items() if key in model.parameters}
    given |= {key: value for key, value in initial.items() if value is not None}
    constants = model.numbers(given)
    for key, rate in model.equations.items():
        if evaluate(rate) == 0 and key in model.initial:
            given[key] = evaluate(settings.get(key, model.initial[key]), constants) or 0.0
    held = model.numbers(given | {TIME.name: start})
    for time in _TIMES:
        running = model.numbers(given | {TIME.name: time})
        for key, tree in trees:
            if _differ(evaluate(tree, held), evaluate(tree, running)):
                cause = f"the pre-equilibration cannot be translated, since what changes '{key}' depends on time in it"
                raise place.error(cause, "Switch the timed input or event off in its condition, through a parameter.")


def _differ(first: float | None, second: float | None) -> bool:
    if first is None or second is None or math.isnan(first) or math.isnan(second):
        return False
    return not math.isclose(first, second, rel_tol=_SAME)
