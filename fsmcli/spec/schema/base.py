"""What every section of a spec shares: the kinds of value, and the reading of short forms.

The docstring under a key is its description in `fsm schema`.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Discriminator, Field, model_validator
from pydantic_core import core_schema

from fsmcli.errors import InputError
from fsmcli.spec import limits
from fsmcli.spec.constants import evaluate
from fsmcli.spec.expressions import CONSTANTS, parse

OWN_NAMES: ContextVar[frozenset[str]] = ContextVar("own_names", default=frozenset())
"""The names of the spec under validation: where one is `e`, `2 * e` is no constant."""

FORM = "<form>"
"""The start of the tags of a union's members, which pydantic puts among the keys of an error."""


class Invalid(ValueError):
    """Raised by a validator, with the two parts of a `Problem`."""

    def __init__(self, cause: str, fix: str = "") -> None:
        super().__init__(cause)
        self.cause, self.fix = cause, fix


@dataclass(frozen=True, eq=False)
class Short:
    """Marks a type that has short forms: `expand` spells them out, and `written` is their JSON Schema."""

    expand: Callable[[Any], Any]
    written: dict[str, Any]

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.no_info_before_validator_function(self.expand, handler(source))

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        return {"anyOf": [handler(schema), self.written]}


def short_for(key: str, written: dict[str, Any]) -> Short:
    """Read text or a list as `{key: value}`."""
    kind = list if written.get("type") == "array" else str
    return Short(lambda value: {key: value} if isinstance(value, kind) else value, written)


def by_shape(tags: dict[type, str], otherwise: str) -> Discriminator:
    """Pick a union's member by the type of the value, so that only its errors are reported."""
    return Discriminator(lambda value: FORM + tags.get(type(value), otherwise))


def number(value: Any) -> Any:
    """A number from a constant expression such as `2 * pi`. Other values are left to pydantic."""
    if isinstance(value, bool):
        raise Invalid(f"expected a number, not {str(value).lower()}", "Write a number.")
    if not isinstance(value, str):
        return value
    try:
        result = evaluate(parse(value), {name: CONSTANTS[name] for name in CONSTANTS.keys() - OWN_NAMES.get()})
    except InputError as error:
        raise Invalid(f"{shown(value)} is not a number", error.problems[0].fix) from None
    if result is None:
        fix = "Write a number or a constant such as 1 / 3. What depends on names goes in model.define."
        raise Invalid(f"{shown(value)} is not a number", fix)
    return result


def shown(value: Any) -> str:
    """A value as a message names it."""
    if isinstance(value, dict | list | tuple):
        return "a mapping" if isinstance(value, dict) else f"a list of {len(value)}"
    if value is None or isinstance(value, bool):
        return "an empty value" if value is None else str(value).lower()
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:58]}…"


def _expression(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        raise Invalid(f"{value} is not a finite number", "Write a finite one.")
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise Invalid(f"expected a number or an expression, not {shown(value)}", "Write one, such as 2 * a.")
    return str(value)


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise Invalid(f"{pair[0]:g} is not below {pair[1]:g}", "Write [low, high].")
    return pair


TEXT = {"type": "string"}
NUMERIC = Short(number, TEXT)
BARE_PATH = short_for("file", TEXT)
ONE_OR_MORE = Short(
    lambda value: [value] if isinstance(value, str | int | float) else value, {"type": ["string", "number"]}
)
ORDERED = AfterValidator(_ordered)

Expression = Annotated[str, Short(_expression, {"type": "number"})]
"""The text of an expression. A YAML number is accepted and becomes its text."""

FilePath = Annotated[str, Field(min_length=1, strict=True)]
"""A key of `Document.files`."""

Real = Annotated[float, NUMERIC]
Positive = Annotated[float, Field(gt=0), NUMERIC]
Count = Annotated[int, Field(ge=1, le=limits.COUNT), NUMERIC]
Reals = Annotated[tuple[Real, ...], Field(min_length=1), ONE_OR_MORE]
"""A list of numbers. A bare number is read as a list of one."""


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
    def _known_keys(cls, data: Any) -> Any:
        if data is None:
            return {}
        if not isinstance(data, dict):
            return data
        known = tuple(field.alias or name for name, field in cls.model_fields.items())
        given = {key: value if key in known else UnknownKey(known) for key, value in data.items()}
        return {key: value for key, value in given.items() if value is not None}
