"""What every section of a spec shares: the kinds of value, and the reading of short forms.

A short form is a briefer way to write a value, such as `data: a.csv` for `data: {file: a.csv}`.
The docstring of a section, and the docstring under each of its keys, are their descriptions in `fsm schema`.
"""

import math
import re
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, AllowInfNan, BaseModel, ConfigDict, Discriminator, Field, Tag, model_validator
from pydantic_core import core_schema

from fsmcli.errors import InputError
from fsmcli.spec import limits
from fsmcli.spec.constants import evaluate
from fsmcli.spec.expressions import CONSTANTS, FUNCTIONS, parse
from fsmcli.spec.tokens import looks_like_file

DECLARED_NAMES: ContextVar[frozenset[str]] = ContextVar("declared_names", default=frozenset())
"""The names that the spec under validation declares. If one of them is `e`, then `2 * e` is not a constant."""

FORM_TAG = "<form>"
"""The prefix of the tag of each member of a union. Pydantic puts tags in an error's key, and this tells them apart."""

_WITH_UNIT = re.compile(r"[-+]?[\d.]+(?:[eE][-+]?\d+)? *(?:1?/)?((?:°|[^\W\d])+)[\w/^ .-]*")
_FORTRAN_EXPONENT = re.compile(r"[-+]?[\d.]+[dD][-+]?\d+")
# As an expression, such a date would be a difference or a quotient.
_DATE = re.compile(r"(?:19|20)\d\d([-/])\d\d\1\d\d\b")
_CLOCK_OR_RANGE = re.compile(r"[-\d.]+(?: *: *[-\d.]+)+")

_SHOWN_CHARACTERS = 60
"""The longest value that a message shows in full."""


class Invalid(ValueError):
    """What a validator raises for a wrong value. It carries the cause and the fix of a `Problem`."""

    def __init__(self, cause: str, fix: str = "") -> None:
        super().__init__(cause)
        self.cause = cause
        self.fix = fix


class DependsOnNames(Invalid):
    """An expression of names where only a number may stand. What to write instead depends on the key."""


@dataclass(frozen=True, eq=False)
class ShortForm:
    """An annotation that lets a type also be written in a short form."""

    expand: Callable[[Any], Any]
    """Turns the short form into the long one, before validation. It sees every value, in whichever form."""
    json_schema: dict[str, Any]
    """The JSON Schema of the short form."""

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.no_info_before_validator_function(self.expand, handler(source))

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        return {"anyOf": [handler(schema), self.json_schema]}


def short_for(key: str, json_schema: dict[str, Any]) -> ShortForm:
    """The short form in which a bare value stands for `{key: value}`. It is text or a list, as `json_schema` says."""
    bare_type = list if json_schema.get("type") == "array" else str

    def expand(value: Any) -> Any:
        if isinstance(value, bare_type):
            return {key: value}
        return value

    return ShortForm(expand, json_schema)


def by_type(tags: dict[type, str], otherwise: str) -> Discriminator:
    """Pick a union's member by the type of the value, so that only that member's errors are reported."""
    return Discriminator(lambda value: FORM_TAG + tags.get(type(value), otherwise))


def shown(value: Any) -> str:
    """A value as a message names it."""
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    if value is None:
        return "an empty value"
    if isinstance(value, bool):
        return str(value).lower()
    text = repr(value)
    if len(text) > _SHOWN_CHARACTERS:
        return f"{text[: _SHOWN_CHARACTERS - 2]}…"
    return text


def refuse_date(text: str) -> str:
    """The text, unless it is a date, which would pass for a difference or a quotient."""
    if _DATE.match(text):
        raise Invalid(f"{shown(text)} is a date, not a number", "Write the time since the start, in the model's unit.")
    return text


def _constant_value(value: Any) -> Any:
    """The number that a constant expression such as `2 * pi` stands for. Other values are left to pydantic."""
    if isinstance(value, bool):
        raise Invalid(f"expected a number, not {shown(value)}", "Write a number.")
    if not isinstance(value, str):
        return value
    refuse_date(value)
    declared = DECLARED_NAMES.get()
    constants = {name: constant for name, constant in CONSTANTS.items() if name not in declared}
    try:
        number = evaluate(parse(value), constants)
    except InputError as error:
        raise Invalid(f"{shown(value)} is not a number", _number_advice(value, error.problems[0].fix)) from None
    if number is None:
        raise DependsOnNames(f"{shown(value)} is not a number", "Write a number or a constant such as 1 / 3.")
    return number


def _number_or_expression(value: Any) -> str:
    try:
        _constant_value(value)
    except DependsOnNames:
        return FORM_TAG + "expression"
    except Invalid:  # It is reported as a wrong number.
        pass
    return FORM_TAG + "number"


def _number_advice(text: str, syntax_advice: str) -> str:
    """The fix for text that is no expression. The parser's advice suits only what was meant to be one."""
    if looks_like_file(text):
        return "This key takes no file. Write the numbers in the spec."
    if _FORTRAN_EXPONENT.fullmatch(text):
        return "Write the exponent with e, as in 1e-3."
    if text.endswith("%"):
        return "Write a fraction in place of a percentage: 0.1 for 10%."
    if (match := _WITH_UNIT.fullmatch(text)) and match[1] not in (*CONSTANTS, *FUNCTIONS):
        return "Write the number without its unit."
    if _CLOCK_OR_RANGE.fullmatch(text):
        return "Write a plain number: a colon makes neither a time of day nor a range."
    return syntax_advice


def _as_list(value: Any) -> Any:
    if isinstance(value, str | int | float):
        return [value]
    return value


def _expression_text(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        raise Invalid(f"{value} is not a finite number", "Write a finite one.")
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise Invalid(f"expected a number or an expression, not {shown(value)}", "Write one, such as 2 * a.")
    return str(value)


def _spelled_infinity(value: Any) -> Any:
    if isinstance(value, str) and means_steady_state(value):
        return math.inf
    return value


def means_steady_state(text: str) -> bool:
    """Whether the text of a time is a spelling of infinity."""
    return text.casefold().removeprefix("+") in ("inf", ".inf", "infinity", "∞")


def _require_time(time: float) -> float:
    if not -math.inf < time:
        raise Invalid(f"{time} is not a time", "Write a number, or inf for the steady state.")
    return time


def _require_ordered(pair: tuple[float, float]) -> tuple[float, float]:
    low, high = pair
    if not low < high:
        raise Invalid(f"{low:g} is not below {high:g}", "Write [low, high].")
    return pair


TEXT = {"type": "string"}
"""The JSON Schema of text."""

NUMERIC = ShortForm(_constant_value, TEXT)
"""A number may be written as a constant expression."""

BARE_PATH = short_for("file", TEXT)
"""`{file: path}` may be written as the path alone."""

ONE_OR_MORE = ShortForm(_as_list, {"type": ["string", "number"]})
"""A list of one entry may be written as the entry alone."""

ORDERED = AfterValidator(_require_ordered)
"""A pair must be [low, high]."""

Expression = Annotated[str, ShortForm(_expression_text, {"type": "number"})]
"""The text of an expression. A YAML number is accepted and becomes its text."""

FilePath = Annotated[str, Field(min_length=1, strict=True)]
"""The path of a file, which is also the key of its content in `Document.files`."""

Real = Annotated[float, NUMERIC]
Positive = Annotated[float, Field(gt=0), NUMERIC]
PositiveOrExpression = Annotated[
    Annotated[Positive, Tag(FORM_TAG + "number")] | Annotated[Expression, Tag(FORM_TAG + "expression")],
    Discriminator(_number_or_expression),
]
"""A positive number, which may be written as a constant, or an expression of names, which stays text."""
Count = Annotated[int, Field(ge=1, le=limits.COUNT), NUMERIC]
Reals = Annotated[tuple[Real, ...], Field(min_length=1), ONE_OR_MORE]
"""A list of numbers. A bare number is read as a list of one."""

Time = Annotated[float, AllowInfNan(), AfterValidator(_require_time), NUMERIC, ShortForm(_spelled_infinity, TEXT)]
"""The time of a reading: a number, or inf for the steady state."""


def _expand_open_bounds(value: Any) -> Any:
    """[low, high] with an infinite number in place of a null, or of the word inf."""
    if not (isinstance(value, list) and len(value) == 2):
        return value
    infinities = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}
    bounds: list[Any] = [-math.inf, math.inf]
    for position, bound in enumerate(value):
        if isinstance(bound, str):
            bounds[position] = infinities.get(bound.lower(), bound)
        elif bound is not None:
            bounds[position] = bound
    return bounds


_Bound = Annotated[float, AllowInfNan(), NUMERIC]
_OPEN_BOUNDS = {"type": "array", "items": {"type": ["number", "string", "null"]}, "minItems": 2, "maxItems": 2}
OpenRange = Annotated[tuple[_Bound, _Bound], ORDERED, ShortForm(_expand_open_bounds, _OPEN_BOUNDS)]
"""[low, high], of which either may be null or infinite."""


@dataclass(frozen=True)
class UnknownKey:
    """Stands in for the value of an unknown key, to carry the known keys to the error."""

    known: tuple[str, ...]


class Section(BaseModel):
    """A frozen mapping in which an unknown key is an error, and an empty key is one left out."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _mark_unknown_and_drop_empty_keys(cls, data: Any) -> Any:
        if data is None:
            return {}
        if not isinstance(data, dict):
            return data
        known = tuple(field.alias or name for name, field in cls.model_fields.items())
        entries: dict[str, Any] = {}
        for key, value in data.items():
            if key not in known and cls.model_config["extra"] == "forbid":
                entries[key] = UnknownKey(known)
            elif value is not None:
                entries[key] = value
        return entries
