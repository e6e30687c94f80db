"""From plain data to a `Spec`, or to everything that is wrong with them."""

from typing import Any

from pydantic import ValidationError

from fsmcli.errors import Problem
from fsmcli.spec.schema.base import OWN_NAMES
from fsmcli.spec.schema.root import Spec, mapping_at
from fsmcli.spec.wording import explain


def validate(data: dict[str, Any]) -> tuple[Spec | None, list[Problem]]:
    model = mapping_at(data, "model")
    groups = ("initial", "parameters", "define", "inputs")
    token = OWN_NAMES.set(frozenset(name for group in groups for name in mapping_at(model, group)))
    try:
        return Spec.model_validate(data), []
    except ValidationError as error:
        return None, [explain(one, data) for one in error.errors()]
    finally:
        OWN_NAMES.reset(token)
