"""The unknowns and their options, and the keys elsewhere that name them."""

import math
from collections.abc import Iterator

from fsmcli.errors import InputError, Problem, suggest
from fsmcli.spec.checks.model import strangers
from fsmcli.spec.constants import evaluate
from fsmcli.spec.expressions import CONSTANTS, parse
from fsmcli.spec.schema.model import Prior, UnknownOptions
from fsmcli.spec.schema.root import Spec


def check_unknowns(spec: Spec) -> Iterator[Problem]:
    model = spec.model
    known = dict.fromkeys((*model.states, *model.parameters))
    yield from strangers(spec.unknowns, known, "a state or a parameter", "unknowns")
    fields = set(model.states if model.grid else ())
    guesses = {name: [value] for name, value in model.parameters.items()} | _initial_values(spec)
    for name, values in guesses.items():
        if not all(map(math.isfinite, values)):
            fix = "Check for a division by zero, an overflow, or the log or root of a negative number."
            yield Problem("this is not a finite number", fix, f"model.initial.{name}")
        elif options := spec.unknowns.get(name):
            yield from _guess(values, options, f"unknowns.{name}")
    for name, options in spec.unknowns.items():
        if name in known:
            yield from _prior(options, name in fields, f"unknowns.{name}.prior")


def _initial_values(spec: Spec) -> dict[str, list[float]]:
    """Those entries of each initial value that need only parameters."""
    model = spec.model
    shadowed = {*model.states, *model.define, *model.inputs}
    values = {name: value for name, value in CONSTANTS.items() if name not in shadowed}
    values |= {"t": spec.time.start} | model.parameters
    found: dict[str, list[float]] = {}
    for name, initial in model.initial.items():
        texts = initial if isinstance(initial, tuple) else (initial,) if isinstance(initial, str) else ()
        try:
            found[name] = [value for text in texts if (value := evaluate(parse(text), values)) is not None]
        except InputError:  # reported with the other expressions
            continue
    return found


def _guess(values: list[float], options: UnknownOptions, key: str) -> Iterator[Problem]:
    low, high = options.bounds or (-math.inf, math.inf)
    if outside := [value for value in values if not low <= value <= high]:
        cause = f"the first guess, {outside[0]:g}, is outside [{low:g}, {high:g}]"
        yield Problem(cause, "Move the guess, or widen the bounds.", f"{key}.bounds")
    if options.scale == "log" and values and min(values) <= 0:
        cause = f"the first guess, {min(values):g}, has no logarithm"
        yield Problem(cause, "Start from a positive value, or use scale: linear.", f"{key}.scale")


def _prior(options: UnknownOptions, is_field: bool, key: str) -> Iterator[Problem]:
    prior = options.prior
    is_smooth = prior == "auto" or (isinstance(prior, Prior) and prior.length is not None)
    has_smoothness = isinstance(prior, Prior) and "smoothness" in prior.model_fields_set
    if (is_smooth or has_smoothness) and not is_field:
        yield Problem("length, smoothness and auto are for a field on a grid", "Write {sd: value}.", key)
    elif is_smooth and options.bounds:
        yield Problem("a smooth prior does not combine with bounds", "Remove one of the two.", key)
    elif has_smoothness and not is_smooth:
        yield Problem("this has no effect without a length", "Add 'length'.", f"{key}.smoothness")


def check_conditions(spec: Spec) -> Iterator[Problem]:
    conditions = spec.data.conditions if spec.data else ()
    yield from strangers(conditions, spec.model.parameters, "a parameter", "data.conditions")
    for name in conditions:
        if name in spec.unknowns and name in spec.model.parameters:
            fix = "A condition is known: remove it here or from unknowns."
            yield Problem(f"'{name}' is also an unknown", fix, "data.conditions")
        if conditions.count(name) > 1:
            yield Problem(f"'{name}' is listed twice", "Keep one of the two.", "data.conditions")


def check_precision(spec: Spec) -> Iterator[Problem]:
    """An entry such as x[2] is checked again once the vector's length is known."""
    if spec.place and spec.place.precision:
        known = [*spec.unknowns, *["target"] * (spec.place.target is not None)]
        vectors = tuple(f"{name}[" for name in spec.unknowns if name in spec.model.vectors)
        for name in spec.place.precision:
            if name not in known and not name.startswith(vectors):
                yield Problem("it is not an unknown or the target", suggest(name, known), f"place.precision.{name}")


def check_invert(spec: Spec) -> Iterator[Problem]:
    invert, model = spec.invert, spec.model
    if invert.truncate and invert.method != "gauss-newton":
        fix = "Remove it, or use method: gauss-newton."
        yield Problem(f"{invert.method} takes no truncated SVD", fix, "invert.truncate")
    if invert.truncate and any(options.prior for options in spec.unknowns.values()):
        fix = "Keep one. In a spec that extends another, write 'truncate: null'."
        yield Problem("a truncated SVD does not combine with priors", fix, "invert.truncate")
    arrays = model.states if model.grid else model.vectors
    scalars = [name for name in spec.unknowns if name not in arrays]
    if isinstance(invert.profile, tuple):
        yield from strangers(invert.profile, scalars, "a scalar unknown", "invert.profile")
    elif invert.profile and not scalars:
        yield Problem("there is no scalar unknown to profile", "Remove it.", "invert.profile")
    if surface := invert.surface:
        yield from strangers(surface.controls, scalars, "a scalar unknown", "invert.surface.controls")
        yield from strangers(surface.ranges, surface.controls, "one of the two", "invert.surface.ranges")
        if len(set(surface.controls)) == 1:
            yield Problem("the two controls are the same", "Name two unknowns.", "invert.surface.controls")
