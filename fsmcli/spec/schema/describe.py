"""The JSON Schema of a spec as users write it, for editors."""

import ast
import inspect
import textwrap
from itertools import pairwise
from typing import Any

from fsmcli.spec.schema.base import Section
from fsmcli.spec.schema.root import Spec

_NULL = {"type": "null"}


def json_schema() -> dict[str, Any]:
    """Every key with its description and short forms. Checks across keys are left to the loader."""
    schema = Spec.model_json_schema()
    sections = {section.__name__: section for section in _descendants(Section)}
    definitions = schema["$defs"]
    required = {name: definitions[name].get("required") for name in ("Model", "Span")}
    for name, definition in {"Spec": schema, **definitions}.items():
        if name in sections:
            _describe(definition, sections[name])
    definitions["Boundary"]["properties"] |= definitions["Condition"]["properties"]
    extends = "A spec to start from. Mappings merge, null removes a key, and the rest is replaced."
    schema["properties"] = {"extends": {"type": "string", "description": extends}, **schema["properties"]}
    whole = {
        "required": ["model", "unknowns", "time"],
        "properties": {"model": {"required": required["Model"]}, "time": {"required": required["Span"]}},
    }
    draft = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": draft, **schema, "title": "fsm spec", "if": {"required": ["extends"]}, "else": whole}


def _descendants(parent: type[Section]) -> list[type[Section]]:
    return [section for child in parent.__subclasses__() for section in (child, *_descendants(child))]


def _describe(definition: dict[str, Any], section: type[Section]) -> None:
    """Add descriptions. A spec that extends another may leave out or remove any key."""
    definition.pop("required", None)
    descriptions = _key_docstrings(section)
    for key, schema in definition["properties"].items():
        notes = {name: schema.pop(name) for name in ("default", "description") if name in schema}
        schema.pop("title", None)
        if key in descriptions:
            notes["description"] = descriptions[key]
        definition["properties"][key] = notes | _loosened({"anyOf": [schema, _NULL]})


def _loosened(schema: dict[str, Any]) -> dict[str, Any]:
    """One flat list of the forms of a value, in which any entry of a mapping may be null.

    Pydantic's `oneOf` becomes `anyOf`, as short forms may overlap.
    """
    if forms := schema.get("anyOf", schema.get("oneOf")):
        flat = [one for form in map(_loosened, forms) for one in form.get("anyOf", [form])]
        return {"anyOf": [form for position, form in enumerate(flat) if form not in flat[:position]]}
    if isinstance(entry := schema.get("additionalProperties"), dict):
        return schema | {"additionalProperties": _loosened({"anyOf": [entry, _NULL]})}
    return schema


def _key_docstrings(section: type[Section]) -> dict[str, str]:
    """Pydantic can read these itself, but would do so at every start."""
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(section))).body
    found = {}
    for pair in pairwise(ast.iter_child_nodes(definition)):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(value=ast.Constant(value=str(text))):
                found[key] = " ".join(text.split())
    return found
