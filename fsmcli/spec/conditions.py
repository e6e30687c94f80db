"""What the values that a condition sets depend on, and the order in which they follow from each other."""

from collections.abc import Mapping
from graphlib import TopologicalSorter

from fsmcli.spec.expressions import names_in
from fsmcli.spec.schema.model import Initial
from fsmcli.spec.schema.root import Spec


def parameter_settings(spec: Spec, settings: Mapping[str, Initial]) -> dict[str, str]:
    """The settings of parameters, each after those that it uses. Raises `CycleError` if there is no such order.

    A parameter's own name, as in `k: 2 * k`, stands for its value in the model.
    """
    model = spec.model
    texts = {name: text for name, text in settings.items() if name in model.parameters and isinstance(text, str)}
    used = {name: sorted((names_in(text, model.define) & texts.keys()) - {name}) for name, text in texts.items()}
    return {name: texts[name] for name in TopologicalSorter(used).static_order()}


def following_unknowns(spec: Spec, ordered: Mapping[str, str]) -> dict[str, str]:
    """Those of a condition's `parameter_settings` whose value depends on an unknown."""
    varied = set(spec.unknowns)
    following = {}
    for name, text in ordered.items():
        if not varied.isdisjoint(names_in(text, spec.model.define)):
            following[name] = text
            varied.add(name)
        elif name not in spec.per_condition:
            varied.discard(name)
    return following


def parameters_that_follow(spec: Spec) -> list[str]:
    """The known parameters that depend on an unknown in some condition, in the model's order."""
    following: set[str] = set()
    for condition in spec.conditions.values():
        following.update(following_unknowns(spec, parameter_settings(spec, condition.settings)))
    return [name for name in spec.model.parameters if name in following and name not in spec.unknowns]
