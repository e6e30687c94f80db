"""The user's names, and which of them each expression may use."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from graphlib import CycleError, TopologicalSorter
from unicodedata import normalize

from fsmcli.errors import InputError, Problem, suggest
from fsmcli.spec import limits
from fsmcli.spec.expressions import (
    CONSTANTS,
    FUNCTIONS,
    GRID_OPERATORS,
    KEYWORDS,
    NAME,
    Call,
    Name,
    Node,
    Number,
    names,
    parse,
    walk,
)
from fsmcli.spec.schema.model import Model
from fsmcli.spec.schema.place import Forecast, Place
from fsmcli.spec.schema.root import Spec

TIME_NAMES = ("t", "time")
"""The first stands for time in expressions, the second in tables and results."""

# A result has estimate_FIELD beside estimate_sensitivity, and background_FIELD beside background_error.
_NOT_FIELDS = ("sensitivity", "sensitivity_exact", "error")


class Kind(Enum):
    STATE = "state"
    UNKNOWN = "unknown"
    PARAMETER = "parameter"
    DEFINE = "define"
    INPUT = "input"
    OBSERVABLE = "observable"
    COORDINATE = "coordinate"
    OPERATOR = "grid operator"
    TIME = "time"


_REGION = (Kind.PARAMETER, Kind.COORDINATE)
_ENTRY = (Kind.PARAMETER, Kind.DEFINE, Kind.TIME)
_INITIAL = (*_REGION, Kind.DEFINE, Kind.TIME)
_DIRICHLET = (*_INITIAL, Kind.INPUT)
_NEUMANN = (Kind.STATE, *_DIRICHLET)
_EQUATION = (*_NEUMANN, Kind.OPERATOR)
_CANDIDATE = (*_INITIAL, Kind.OBSERVABLE)
_TARGET = (Kind.UNKNOWN, Kind.PARAMETER)


@dataclass(frozen=True)
class _Use:
    """An expression, and the kinds of name that it may hold."""

    key: str
    text: str
    allowed: tuple[Kind, ...]


def check_names(spec: Spec) -> Iterator[Problem]:
    yield from _declarations(spec)
    namespace = _Namespace(spec)
    yield from namespace.order_defines()
    for use in _uses(spec):
        yield from namespace.check(use)


def _declared(model: Model) -> Iterator[tuple[str, Kind, str]]:
    """Each of the user's names, with its kind and key."""
    states = "equations" if model.equations else "updates" if model.updates else "initial"
    groups = {states: Kind.STATE, "parameters": Kind.PARAMETER, "define": Kind.DEFINE, "inputs": Kind.INPUT}
    for group, kind in groups.items():
        yield from ((name, kind, f"model.{group}.{name}") for name in getattr(model, group))


def _declarations(spec: Spec) -> Iterator[Problem]:
    reserved = dict.fromkeys(TIME_NAMES, "the name of time")
    reserved |= dict.fromkeys(spec.model.axes, "an axis of the grid")
    taken = reserved | dict.fromkeys(KEYWORDS, "an operator")
    for name, kind, key in _declared(spec.model):
        if not NAME.fullmatch(name):
            fix = "Use letters, digits and _, starting with a letter"
            is_state = kind is Kind.STATE
            yield Problem(f"{name!r} is not a valid name", fix + ": x, not dx/dt" * is_state + ".", key)
        elif name in taken:
            yield Problem(f"'{name}' is already {taken[name]}", f"Give the {kind.value} another name.", key)
        elif kind is Kind.STATE and spec.model.grid and name in _NOT_FIELDS:
            yield Problem(f"'{name}' is already in the names of a result's arrays", "Give the field another name.", key)
        taken.setdefault(name, f"the name of {key}")
    for name in spec.observe:
        if name in reserved:
            if name not in spec.model.states:
                yield Problem(f"'{name}' is already {reserved[name]}", "Rename it.", f"observe.{name}")
        elif not (name.strip() and name.isprintable()):
            yield Problem(f"{name!r} is not a valid name", "Use printable characters.", "observe")


def _uses(spec: Spec) -> Iterator[_Use]:
    model = spec.model
    for group in ("equations", "updates", "define"):
        for name, text in (getattr(model, group) or {}).items():
            yield _Use(f"model.{group}.{name}", text, _EQUATION)
    for section, values in (("model", model.initial), ("truth", spec.truth.initial if spec.truth else {})):
        for name, value in values.items():
            key = f"{section}.initial.{name}"
            if isinstance(value, str):
                yield _Use(key, value, _INITIAL)
            elif isinstance(value, tuple):
                yield from (_Use(f"{key}.{i}", text, _ENTRY) for i, text in enumerate(value))
    for name, boundary in model.boundary.items():
        for side, condition in boundary:
            for kind, allowed in (("dirichlet", _DIRICHLET), ("neumann", _NEUMANN)):
                if (text := getattr(condition, kind, None)) is not None:
                    yield _Use(f"model.boundary.{name}.{side}.{kind}", text, allowed)
    for name, observable in spec.observe.items():
        if observable.expr is not None:
            yield _Use(f"observe.{name}.expr", observable.expr, _EQUATION)
    if spec.place:
        yield from _place_uses(spec.place)


def _place_uses(place: Place) -> Iterator[_Use]:
    for key, text in (("exclude", place.exclude), ("cost", place.cost)):
        if text is not None:
            yield _Use(f"place.{key}", text, _CANDIDATE)
    if isinstance(place.target, Forecast):
        yield _Use("place.target.expr", place.target.expr, _EQUATION)
        if place.target.region is not None:
            yield _Use("place.target.region", place.target.region, _REGION)
    else:
        yield from (_Use("place.target", text, _TARGET) for text in place.target or ())


def _tree(text: str) -> Node:
    """The tree of a define, or a constant where its syntax is wrong, which is reported once."""
    try:
        return parse(text)
    except InputError:
        return Number(0)


class _Namespace:
    def __init__(self, spec: Spec) -> None:
        self.spec, self.model = spec, spec.model
        self.kinds = {"t": Kind.TIME} | dict.fromkeys(self.model.axes, Kind.COORDINATE)
        for name, kind, _ in _declared(self.model):
            self.kinds.setdefault(name, kind)
        self.vectors = frozenset(self.model.vectors)
        self.needs: dict[str, dict[Kind, str]] = {}
        """For each define, one name of each kind that it depends on."""
        self.depths: dict[str, int] = {}

    def order_defines(self) -> Iterator[Problem]:
        """Work out what each define depends on, and report those that depend on themselves."""
        trees = {name: _tree(text) for name, text in self.model.define.items()}
        graph = {name: sorted(names(tree) & trees.keys()) for name, tree in trees.items()}
        try:
            order = list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            cause = f"the defines form a cycle: {' → '.join(cycle)}"
            yield Problem(cause, "Write one of them without the others.", f"model.define.{cycle[0]}")
            return
        for name in order:
            self.needs[name] = self.dependencies(trees[name])
            self.depths[name] = self.depth(trees[name])
        if deep := next((name for name in order if self.depths[name] > limits.DEFINE_DEPTH), None):
            cause = f"with the defines that it uses, this is nested more than {limits.DEFINE_DEPTH} deep"
            yield Problem(cause, "Write long sums and products in one expression.", f"model.define.{deep}")

    def dependencies(self, tree: Node) -> dict[Kind, str]:
        found: dict[Kind, str] = {}
        for node in walk(tree):
            if isinstance(node, Name) and node.name in self.kinds:
                found |= {self.kinds[node.name]: node.name} | self.needs.get(node.name, {})
            elif isinstance(node, Call) and node.function in GRID_OPERATORS:
                found[Kind.OPERATOR] = node.function
        return found

    def depth(self, node: Node) -> int:
        if isinstance(node, Call):
            return 1 + max(map(self.depth, node.args))
        return 1 + self.depths.get(node.name, 0) if isinstance(node, Name) else 0

    def check(self, use: _Use) -> Iterator[Problem]:
        try:
            tree = parse(use.text)
        except InputError as error:
            yield from (Problem(problem.cause, problem.fix, use.key) for problem in error.problems)
            return
        seen: set[str] = set()
        for node in walk(tree):
            fault = None
            if isinstance(node, Name) and node.name not in seen:
                seen.add(node.name)
                fault = self.name_fault(node.name, use, is_whole=node is tree)
            elif isinstance(node, Call) and node.function in GRID_OPERATORS:
                fault = self.operator_fault(node, use)
            elif isinstance(node, Call) and node.function == "index":
                fault = self.index_fault(node)
            if fault:
                yield Problem(*fault, use.key)

    def kind(self, name: str, use: _Use) -> Kind | None:
        kind = self.kinds.get(name)
        if Kind.OBSERVABLE in use.allowed and name in self.spec.observe:
            return Kind.OBSERVABLE
        is_unknown = Kind.UNKNOWN in use.allowed and kind is Kind.STATE and name in self.spec.unknowns
        return Kind.UNKNOWN if is_unknown else kind

    def name_fault(self, name: str, use: _Use, is_whole: bool) -> tuple[str, str] | None:
        kind = self.kind(name, use)
        if kind is None:
            return None if name in CONSTANTS else (f"unknown name '{name}'", self.advice(name, use))
        if kind not in use.allowed:
            return f"the {kind.value} '{name}' cannot be used here", _permitted(use)
        if kind is Kind.OBSERVABLE and self.kinds.get(name) is Kind.PARAMETER:
            return f"'{name}' is both an observable and a parameter", "Rename the observable."
        if kind is Kind.UNKNOWN and self.model.grid and not is_whole:
            return f"the field '{name}' can be a target only by itself", "Use a forecast: {expr: …, time: …}."
        for needed, example in self.needs.get(name, {}).items():
            if kind is Kind.DEFINE and needed not in use.allowed:
                return f"'{name}' depends on the {needed.value} '{example}'", _permitted(use)
        return None

    def advice(self, name: str, use: _Use) -> str:
        if name == "time":
            return "Time is written t."
        if name in FUNCTIONS:
            return f"Call the function as {name}(…), or add '{name}' to model.parameters."
        known = [one for one in (*self.kinds, *self.spec.observe) if self.kind(one, use) in use.allowed]
        if twin := next((one for one in known if normalize("NFKC", one) == normalize("NFKC", name)), None):
            return f"It only looks like '{twin}': it is {name!a}, not {twin!a}. Type both the same way."
        near = suggest(name, dict.fromkeys([*known, "pi"]))
        return f"{near} If it is a new parameter, add it to model.parameters."

    def operator_fault(self, call: Call, use: _Use) -> tuple[str, str] | None:
        axes = list(self.model.axes.values())
        if not axes:
            return f"{call.function}() needs a grid", "Add model.grid."
        if Kind.OPERATOR not in use.allowed:
            return f"{call.function}() cannot be used here", _permitted(use)
        if len(axes) == 1 and (call.function in ("dy", "dyy") or len(call.args) == 3):
            return f"{call.function}() here acts along y, which the grid lacks", "Add model.grid.y."
        for axis, offset in zip(axes, call.args[1:], strict=False):
            if isinstance(offset, Number) and abs(offset.value) > axis.points:
                return f"a shift by {offset.value:g} is wider than the grid", "Shift by fewer nodes."
        return None

    def index_fault(self, call: Call) -> tuple[str, str] | None:
        vector, position = call.args
        assert isinstance(vector, Name) and isinstance(position, Number)
        name = vector.name
        if name in self.vectors:
            entries = self.model.initial.get(name)
            if isinstance(entries, tuple) and position.value >= len(entries):
                return f"'{name}' has no entry [{position.value:g}]", f"Count from 0 to {len(entries) - 1}."
        elif name in self.kinds and not (self.vectors and self.kinds[name] is Kind.DEFINE):
            return f"'{name}' is not a vector", "Remove the index. On a grid, observe points with 'at'."
        return None


def _permitted(use: _Use) -> str:
    *most, last = ("t" if kind is Kind.TIME else f"{kind.value}s" for kind in use.allowed)
    return f"Use only {', '.join(most)} and {last}."
