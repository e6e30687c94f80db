"""A floor under a power, as in max(c, 1e-12)**n. It looks like a guard against 0, but it changes the model."""

from collections.abc import Iterator

from fsmcli.spec.expressions import Call, Name, Node, Number, names, parse, walk
from fsmcli.spec.schema.root import Spec

# A floor this small is meant as a guard. It is harmless if its power is this small too.
_NEGLIGIBLE = 1e-4


def floor_warnings(spec: Spec) -> Iterator[str]:
    """A warning for each expression with a floor whose power is not negligible, or may not be once it is fitted."""
    model = spec.model
    for section in ("equations", "updates", "algebraic", "define"):
        for name, text in (getattr(model, section) or {}).items():
            floors = [_floor_that_matters(node, spec) for node in walk(parse(text))]
            if floor := next(filter(None, floors), None):
                yield (
                    f"model.{section}.{name} has the floor {floor:g} under a power. A small exponent makes that large "
                    f"({floor:g} to the power 0.1 is {floor**0.1:.2g}), so the term goes on after the value has run "
                    f"out. If the floor only guards against negative values, make it 0."
                )


def _floor_that_matters(node: Node, spec: Spec) -> float | None:
    match node:
        case Call("**", (Call("max", arguments), exponent)):
            floor = max((argument.value for argument in arguments if isinstance(argument, Number)), default=0.0)
        case _:
            return None
    if not 0 < floor <= _NEGLIGIBLE:
        return None
    if names(exponent) & spec.unknowns.keys():
        return floor
    parameters = spec.model.parameters
    if isinstance(exponent, Name) and exponent.name in parameters:
        exponent = Number(parameters[exponent.name])
    is_large = isinstance(exponent, Number) and exponent.value > 0 and floor**exponent.value > _NEGLIGIBLE
    return floor if is_large else None
