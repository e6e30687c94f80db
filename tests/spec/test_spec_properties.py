"""Any input gives a document or an InputError, and a document survives being stored."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fsmcli.errors import InputError
from fsmcli.spec.load import json_schema, load, restore
from fsmcli.spec.yaml_text import read_yaml, write_yaml

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=200)
CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))
SCHEMA = json_schema()
KEYS = sorted({key for section in (SCHEMA, *SCHEMA["$defs"].values()) for key in section["properties"]})
WORDS = st.sampled_from([*KEYS, "u", "a", "t", "auto", "log", "periodic", "a * x", "dx(u)", "x[0]", "f.py:g"])
PIECES = [*"{}[],:-#&*!|>'\"\n\t ()%?\\", ": ", "<<: ", "&a ", "*a", "---\n", "1e999", "null", "\n  "]


def nested(leaves, keys):
    return st.recursive(
        leaves, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3), max_leaves=8
    )


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=8)
VALUES = nested(SCALARS | WORDS | st.just(float("nan")), WORDS)


def assert_document_or_error(make):
    try:
        document = make()
    except InputError as error:
        assert error.problems
        assert all(problem.cause and problem.file for problem in error.problems)
    else:
        assert restore(document.text, document.files, "result.h5").fingerprint == document.fingerprint


def keys_of(data, prefix=""):
    for name, value in data.items() if isinstance(data, dict) else ():
        yield prefix + name
        yield from keys_of(value, f"{prefix}{name}.")


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_a_shipped_spec_is_the_same_after_storage(path):
    document = load(path)
    assert restore(document.text, document.files, "result.h5").spec == document.spec


@SEEDED
@given(nested(SCALARS | st.lists(st.sampled_from(PIECES)).map("".join), st.text(max_size=4)))
def test_written_yaml_reads_back_the_same(data):
    assert read_yaml(write_yaml({"key": data}), "f").data == {"key": data}


@SEEDED
@given(st.sampled_from(CONFIGS), st.data())
def test_any_value_at_any_key(path, draws):
    document = load(path)
    known = st.sampled_from([*keys_of(document.resolved), *SCHEMA["properties"]])
    changes = draws.draw(st.dictionaries(known | st.builds("{}.{}".format, known, WORDS), VALUES, max_size=3))
    assert_document_or_error(lambda: document.override(changes))


@SEEDED
@given(st.sampled_from(CONFIGS), st.data())
def test_any_edit_of_the_text(path, draws):
    document = load(path)
    text = document.text
    for _ in range(draws.draw(st.integers(1, 3))):
        start, length = draws.draw(st.integers(0, len(text))), draws.draw(st.integers(0, 6))
        text = text[:start] + draws.draw(st.sampled_from(PIECES) | st.text(max_size=3)) + text[start + length :]
    assert_document_or_error(lambda: restore(text, document.files, "edited.yaml"))
