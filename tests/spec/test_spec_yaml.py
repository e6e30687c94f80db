"""Specs as people type and save them, and where their mistakes are said to be."""

import re
from pathlib import Path

import pytest

from fsmcli.errors import InputError
from fsmcli.spec import limits
from fsmcli.spec.load import load, restore
from fsmcli.spec.yaml_text import read_yaml

SPEC = """\
model:
  equations:
    x: α * x
  initial: {x: 1.8}
  parameters: {α: -8e-1}
unknowns: [x, α]
time: {end: 3, step: 0.01}
"""


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "my spec.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def problems(path):
    with pytest.raises(InputError) as caught:
        load(path)
    return caught.value.problems


@pytest.mark.parametrize(
    "content",
    [
        SPEC.encode("utf-8-sig"),
        SPEC.encode("utf-16"),
        SPEC.encode() + "seed: 0  # 5 µg".encode("cp1252"),
        b"\xfe\xff" + SPEC.encode("utf-16-be"),
        SPEC.encode("utf-32"),
        SPEC.replace("\n", "\r\n"),
        SPEC.replace("\n", "\r"),
        SPEC.replace(" ", "\u00a0"),
        SPEC.replace("-8e-1", "−0.8"),
        SPEC.replace("-8e-1", "-4 / 5"),
        SPEC.replace("-8e-1", "'-0.8'"),
        f"---\n{SPEC}place:\n...\n",
    ],
    ids=lambda content: None,
)
def test_saved_forms_give_the_same_spec(saved, content):
    expected = load(saved(SPEC)).spec
    assert expected.model.parameters == {"α": -0.8}
    assert load(saved(content)).spec == expected


def test_scalars_follow_yaml_1_2():
    data = read_yaml("[1e-3, 010, 1:30, NO, on, y, 2020-03-01, 0x10, true, ~, '1', -.inf]", "f").data
    assert data == [0.001, 10, "1:30", "NO", "on", "y", "2020-03-01", "0x10", True, None, "1", -float("inf")]


@pytest.mark.parametrize("name", ["NO", "on", "y", "N", "null", "true", "lambda", "inf", "e"])
def test_words_of_yaml_are_names_and_survive_storage(saved, name):
    text = f"model: {{equations: {{{name}: -{name}}}, initial: {{{name}: 1}}}}\nunknowns: {{{name}: }}\n"
    document = load(saved(text + "time: {end: 1, step: 1}"))
    assert document.spec.model.states == tuple(document.spec.unknowns) == (name,)
    assert restore(document.text, {}, "result.h5").spec == document.spec


def test_commas_inside_brackets_do_not_cut_an_expression():
    data = read_yaml("{a: where(t < 2, min(1, 1), 0) * 2, b: [max(a,b), c], d: 1}", "f").data
    assert data == {"a": "where(t < 2, min(1, 1), 0) * 2", "b": ["max(a, b)", "c"], "d": 1}


def test_anchors_and_merge_keys():
    data = read_yaml("a: &n {sd: 1, relative: 2}\nb: *n\nc: {<<: *n, sd: 3}", "f").data
    assert data["b"] == data["a"]
    assert data["c"] == {"sd": 3, "relative": 2}


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(25))
TOWER = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(50))


@pytest.mark.parametrize(
    ("content", "line", "message"),
    [
        ("", 1, "empty"),
        ("time,x\n1,2\n", 1, "not a mapping"),
        (SPEC.replace("    x:", "\tx:"), 3, "Indent with spaces"),
        (SPEC + "unknowns: [x]\n", 8, "twice, first on line 6"),
        (SPEC.replace("1.8}", "1.8"), 4, "Close each bracket"),
        (SPEC.replace("1.8}", "exp(1, y: 2}"), 4, "')' is missing"),
        (SPEC.replace("1.8}", "v[0]}"), 4, "quote an expression"),
        (SPEC.replace("time: {end: 3, step: 0.01}", "time:3\nseed: 1"), 7, "space after the colon"),
        (SPEC.replace("α * x", "- α * x"), 3, "leading minus"),
        (f"```yaml\n{SPEC}```", 1, "Remove the ```"),
        (SPEC + "---\nseed: 1\n", 9, "second document"),
        (SPEC + "seed: !!python/name:math.pi\n", 8, "tag"),
        (SPEC + "seed: &s [*s]\n", 8, "no complete anchor"),
        (SPEC.encode() + b"name: 5 \xb5g # dose\n", 8, "UTF-8"),
        (SPEC + "\x00", 8, "not text"),
        (BOMB, 17, "counting aliases"),
        (TOWER, 32, "nested"),
        ("a: " + "[" * 100_000, 1, "nest"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_broken_yaml_is_located(saved, content, line, message):
    (problem,) = problems(path := saved(content))
    assert (problem.file, problem.line) == (str(path), line)
    assert message in str(problem)


def test_all_mistakes_are_reported_together_in_order(saved):
    text = """\
model:
  equations:
    x: a * xx
    y: 2x
  initial: {x: 1}
  paramters:
    a: 1
unknowns: [x, b]
time: {end: 3, step: -1}
observe:
  x:
    noise: {sd: -1}
seed: 1
seed: 2
data: absent.csv
"""
    assert [(problem.line, problem.key) for problem in problems(saved(text))] == [
        (3, "model.equations.x"),
        (4, "model.equations.y"),
        (5, "model.initial"),
        (6, "model.paramters"),
        (8, "unknowns.b"),
        (9, "time.step"),
        (12, "observe.x.noise.sd"),
        (14, "seed"),
        (15, "data"),
    ]


def test_the_specs_in_the_reference_load(saved):
    page = (Path(__file__).parents[2] / "docs" / "spec.md").read_text(encoding="utf-8")
    *whole, study = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    assert [load(saved(text)).spec.model.states for text in whole] == [("x",), ("S", "I"), ("u",)]
    document = load(saved(whole[0] + study))
    case = document.override({key: values[-1] for key, values in document.spec.study.vary.items()})
    assert case.spec.place.times == (0.1, 3)


def test_what_is_not_a_spec_file_is_refused(saved, tmp_path):
    assert "Did you mean 'my spec.yaml'" in problems(saved(SPEC).with_suffix(".yml"))[0].fix
    assert "folder" in problems(tmp_path)[0].cause
    assert "HDF5" in problems(saved(b"\x89HDF\r\n\x1a\n"))[0].cause
    assert "larger than" in problems(saved(b"#" * (limits.SPEC_BYTES + 1)))[0].cause
