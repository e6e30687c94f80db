"""Models in SBML against their closed forms."""

import math

import libsbml
import numpy as np
import pytest
from exchange import Sbml, import_text, simulate
from numpy.testing import assert_allclose

from fsmcli.errors import InputError
from fsmcli.importing.translate import import_file

TIMES = np.array([0, 0.7, 2.2, 4.5])


def assert_follows(folder, sbml, **exact):
    expected = np.column_stack([np.broadcast_to(each, TIMES.shape) for each in exact.values()])
    assert_allclose(simulate(folder, sbml, exact, TIMES), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_amounts_and_concentrations(tmp_path, level):
    sbml = Sbml(size=4, level=level, k=0.3).compartment("other", 2)
    sbml.species("A", initialAmount=8).species("B", 1, compartment="other")
    sbml.species("N", 3, hasOnlySubstanceUnits=True).species("E", 5, boundaryCondition=True)
    sbml.reaction("R", {"A": -1, "E": -1, "B": 2, "N": 1}, "k * A * E")
    used = 8 * (1 - np.exp(-0.3 * 5 / 4 * TIMES))
    assert_follows(tmp_path, sbml, A=2 - used / 4, B=1 + used, N=12 + used, E=5)


def test_level_1_is_converted(tmp_path):
    sbml = Sbml(level=(2, 4), k=0.3).species("A", initialAmount=2).reaction("R", {"A": -1}, "k * A")
    assert sbml.document.setLevelAndVersion(1, 2, False)
    assert_follows(tmp_path, sbml, A=2 * np.exp(-0.3 * TIMES))


@pytest.mark.parametrize("how", ["rate", "rule", "algebraic"])
def test_a_growing_compartment_dilutes_all_that_has_no_rule(tmp_path, how):
    sbml = Sbml(size=2, k=0.3).species("A", initialAmount=6).species("K", initialAmount=4, constant=True)
    sbml.species("R", 1).rate("R", 1).reaction("J", {"A": -1}, "k * A * cell")
    if how == "algebraic":
        sbml.model.getCompartment("cell").setConstant(False)
        sbml.algebraic("cell - 2 - time")
    else:
        getattr(sbml, how)("cell", {"rate": "1", "rule": "2 + time"}[how])
    assert_follows(tmp_path, sbml, A=6 * np.exp(-0.3 * TIMES) / (2 + TIMES), K=4 / (2 + TIMES), R=1 + TIMES)


def test_an_event_that_resizes_a_compartment_keeps_the_amounts(tmp_path):
    sbml = Sbml(size=2).species("A", 3).species("B", 1).species("R", 2).rate("R", 1)
    sbml.event("time >= 1", {"cell": "4 * cell", "B": 5})
    late = TIMES > 1
    assert_follows(
        tmp_path, sbml, A=np.where(late, 0.75, 3), B=np.where(late, 1.25, 1), R=TIMES + np.where(late, -0.25, 2)
    )


def test_conversion_factors_and_a_stoichiometry_with_a_rule(tmp_path):
    sbml = Sbml(all=2, own=5).species("A", 0).species("B", 0, conversionFactor="own")
    sbml.model.setConversionFactor("all")
    sbml.reaction("R", {"A": 3, "B": "n"}, "1").rule("n", "time")
    assert_follows(tmp_path, sbml, A=6 * TIMES, B=2.5 * TIMES**2)


def test_stoichiometry_math(tmp_path):
    sbml = Sbml(level=(2, 4), p=3).species("A", 0).reaction("R", {"A": "p * time"}, "2")
    assert_follows(tmp_path, sbml, A=3 * TIMES**2)


def test_a_local_parameter_hides_a_global_one_and_keeps_its_name_if_it_can(tmp_path):
    sbml = Sbml(k=100).species("A", 0).reaction("R", {"A": 1}, "k * v", {"k": 2, "v": 3}).rate("x", "k")
    assert_follows(tmp_path, sbml, A=6 * TIMES, x=100 * TIMES, R_k=2, v=3)


def test_initial_assignments_see_initial_values_and_hold_from_then_on(tmp_path):
    sbml = Sbml(k=0.5, p=None).species("A", 9).species("B", 9).reaction("J", {"A": -1}, "k * A")
    sbml.initial("A", "2 * B").initial("B", "k + 1").rule("r", "A + time").initial("p", "J + r")
    assert_follows(tmp_path, sbml, A=3 * np.exp(-0.5 * TIMES), p=4.5)


def test_functions_bind_their_own_names(tmp_path):
    sbml = Sbml(a=7).function("f", "a, b, a - 2 * b").function("g", "b, f(b, 1) * f(2, b)").rule("y", "g(time + a)")
    assert_follows(tmp_path, sbml, y=(TIMES + 5) * (-12 - 2 * TIMES))


def test_an_algebraic_rule_fixes_what_nothing_else_does(tmp_path):
    sbml = Sbml(total=3).species("A", 2).species("B", 0).reaction("R", {"A": -1}, "A").algebraic("A + B - total")
    assert_follows(tmp_path, sbml, B=3 - 2 * np.exp(-TIMES))


def test_a_model_of_one_algebraic_rule(tmp_path):
    assert_follows(tmp_path, Sbml().parameter("x", 1, constant=False).algebraic("x^2 - 2"), x=2**0.5)


def test_rate_of(tmp_path):
    sbml = Sbml(k=2).species("A", 1).rate("cell", 1).rule("y", "rateOf(A) + rateOf(k) + rateOf(cell)")
    assert_follows(tmp_path, sbml, y=1 - 1 / (1 + TIMES) ** 2)


X = 0.37
FORMULAS = {
    "sec(x) + 2 * csc(x) + 3 * cot(x)": 1 / math.cos(X) + 2 / math.sin(X) + 3 / math.tan(X),
    "sech(x) + 2 * csch(x) + 3 * coth(x)": 1 / math.cosh(X) + 2 / math.sinh(X) + 3 / math.tanh(X),
    "sec(arcsec(1 / x)) + csc(arccsc(2 / x)) + cot(arccot(x))": 3 / X + X,
    "sech(arcsech(x)) + csch(arccsch(x)) + coth(arccoth(1 / x))": 2 * X + 1 / X,
    "arcsin(x) + arccos(x) + arctan(x) + arcsinh(x)": math.pi / 2 + math.atan(X) + math.asinh(X),
    "arctanh(x) + arccosh(1 + x)": math.atanh(X) + math.acosh(1 + X),
    "ln(x) + log(x) + log(3, x) + log(2, x)": math.log(X) + math.log10(X) + math.log(X, 3) + math.log2(X),
    "root(3, x) + sqrt(x) + 2^x^2 + (2^x)^2": X ** (1 / 3) + X**0.5 + 2 ** (X**2) + 4**X,
    "quotient(-7, 2) + 10 * rem(-7, 2) + 100 * rem(7, -2)": -3 - 10 + 100,
    "floor(-x) + ceil(x) * 3 + abs(-x) + factorial(4) + factorial(ceil(10 * x))": 50 + X,
    "max(x, 2, 1) + min(x)": 2 + X,
    "xor(x > 0, true, x < 1) + 2 * implies(x > 1, false) + 4 * !(x > 1) + 8 * and() + 16 * or()": 15,
    "lt(0, x, 1) + 2 * gt(2, x, 1) + 4 * (x != 1) + 8 * lt(gt(x, 1), 1)": 13,
    "piecewise(1, x > 1, 2, x > 0, 3) + piecewise(5, x < 1) + piecewise(10)": 17,
    "-x^2 + (-x)^2 - (x - 1) - -(x + 1) / (x / 3) / 2 + plus() + times()": 2 - X + 1.5 * (X + 1) / X,
    "avogadro / 1e23 + pi + exponentiale + (x < INF)": 6.02214179 + math.pi + math.e + 1,
}


def test_the_functions_of_mathml(tmp_path):
    sbml = Sbml(x=X)
    for index, formula in enumerate(FORMULAS):
        sbml.rule(f"y{index}", formula)
    found = simulate(tmp_path, sbml, [f"y{index}" for index in range(len(FORMULAS))], [0])[0]
    assert dict(zip(FORMULAS, found, strict=True)) == pytest.approx(FORMULAS, rel=1e-12)


def test_formulas_that_are_longer_than_a_spec_may_nest(tmp_path):
    pieces = ", ".join(f"{index}, time < {index / 30 + 0.01}" for index in range(150))
    sbml = Sbml(x=1).rule("y", f"piecewise({pieces}, -1)").rule("z", " - ".join(["x"] * 400))
    assert_follows(tmp_path, sbml, y=30 * TIMES, z=-398)


def test_names_that_a_spec_or_yaml_has_another_use_for(tmp_path):
    sbml = Sbml().rule("sum", "exponentiale + time")
    names = {"t": "t__", "t_": "t_", "time": "time_", "not": "not_", "events": "events_"}
    names |= {name: name for name in ("e", "pi", "exp", "null", "true", "NO", "x1e3")}
    for value, name in enumerate(names):
        sbml.parameter(name, value)
        reference = libsbml.ASTNode(libsbml.AST_NAME)
        reference.setName(name)
        sbml.model.getRule("sum").getMath().addChild(reference)
    sbml.model.getRule("sum").getMath().addChild(libsbml.ASTNode(libsbml.AST_CONSTANT_PI))
    own = {spelled: value for value, spelled in enumerate(names.values())}
    assert_follows(tmp_path, sbml, sum=sum(own.values()) + math.e + math.pi + TIMES, **own)


def test_the_attributes_of_events(tmp_path):
    sbml = Sbml(x=0, a=1, b=0, c=0, d=0, e=0, f=0, g=0).rate("x", 1)
    sbml.event("x > 2", {"b": "a"}, priority=0).event("x > 2", {"c": "a"}, priority=0, at_trigger=False)
    sbml.event("x > 2 && a < 2", {"d": 1}, priority=1, persistent=False).event("x > 2", {"a": 5}, priority=2)
    sbml.event("time >= 0", {"e": 1}).event("x > -1", {"f": "f + 1"}, initial=False).event("time == 1", {"g": 1})
    late = TIMES > 2
    assert_follows(tmp_path, sbml, b=late, c=5 * late, d=0, e=0, f=1, g=TIMES > 1)


def test_a_submodel_is_written_out(tmp_path):
    inner = Sbml(k=0.5).species("A", 2).reaction("R", {"A": -1}, "k * A").text
    body = inner[inner.index("<model>") + len("<model>") : inner.index("</model>")]
    spec = import_text(tmp_path, composed({"part": body}, submodels(["part"]))).spec
    assert spec.model.equations == {"s0__A": "-s0__R / s0__cell"}


def submodels(references):
    listed = "".join(f'<comp:submodel comp:id="s{i}" comp:modelRef="{name}"/>' for i, name in enumerate(references))
    return f"<comp:listOfSubmodels>{listed}</comp:listOfSubmodels>"


def composed(definitions, body, more=""):
    listed = "".join(f'<comp:modelDefinition id="{n}">{text}</comp:modelDefinition>' for n, text in definitions.items())
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" comp:required="true" '
        'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1">'
        f'<model id="top">{body}</model>'
        f"<comp:listOfModelDefinitions>{listed}</comp:listOfModelDefinitions>{more}</sbml>"
    )


def decay(**options):
    return Sbml(k=1, **options).species("A", 1)


def doubling_functions():
    sbml = Sbml().function("f0", "x, x + x")
    for index in range(40):
        sbml.function(f"f{index + 1}", f"x, f{index}(x) + f{index}(x)")
    return sbml.rule("y", "f40(time)")


PLAIN = decay().rate("A", "-k * A").text
DISTRIB = 'xmlns:d="http://www.sbml.org/sbml/level3/version1/distrib/version1" d:required="true" level='
EXTERNAL = '<comp:externalModelDefinition comp:id="other" comp:source="other.xml"/>'
REFUSED = {
    "rate rule for 'A': the function delay.. cannot": decay().rate("A", "-delay(A, 1)").text,
    "event 'event1': the delay of an event cannot": decay().event("time > 1", {"A": 2}, delay=1).text,
    "reaction 'R': a fast reaction cannot": decay(level=(2, 4)).reaction("R", {"A": -1}, "A", fast=True).text,
    "reaction 'R': it has no kinetic law": decay().reaction("R", {"A": -1}, None).text,
    "a priority that is not a fixed number": decay()
    .event("A > 1", {"A": 0}, priority="A")
    .event("A > 2", {"A": 0})
    .text,
    r"rateOf\(y\) cannot": decay().rule("y", "time^2").rate("A", "rateOf(y)").text,
    "species 'B': it has no value": decay().species("B").rate("A", "B").text,
    "names 'q', which the model does not define": decay().rate("A", "q").text,
    "in a circle": decay().rule("a", "b").rule("b", "a").text,
    "depend on each other in a circle: A initial": decay().rate("A", 1).initial("A", "2 * A").text,
    "calls itself": decay().function("f", "x, f(x)").rate("A", "f(A)").text,
    "reactions change it": decay().rate("A", 1).reaction("R", {"A": 1}, "1").text,
    "algebraic rules outnumber": decay().algebraic("k - 1").text,
    "package 'distrib'": PLAIN.replace("level=", DISTRIB, 1),
    r"model.xml:\d+: this is not valid SBML": PLAIN.replace('value="1"', 'value="1,5"'),
    r"model.xml:\d+: this is not valid XML": PLAIN[:-30],
    "this XML is not SBML": "<html></html>",
    "DOCTYPE": PLAIN.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "other.xml">]><sbml', 1),
    "levels of nested elements": PLAIN.replace("<ci> k </ci>", "<apply><abs/>" * 2000 + "</apply>" * 2000),
    "operands in one chain": PLAIN.replace("<ci> A </ci>", "<ci> A </ci>" * 6000),
    "nested more than 100 deep": PLAIN.replace("<ci> k </ci>", "<apply><abs/>" * 200 + "<pi/>" + "</apply>" * 200),
    "externalModelDefinition": composed({}, "", EXTERNAL),
    "contain each other": composed({"a": submodels(["a"])}, submodels(["a"])),
    "submodels are written out": composed({f"m{i}": submodels([f"m{i + 1}"] * 9) for i in range(9)}, submodels(["m0"])),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_translated_is_refused_by_name(tmp_path, message):
    with pytest.raises(InputError, match=message):
        import_text(tmp_path, REFUSED[message])
    assert not (tmp_path / "spec.yaml").exists()


def test_functions_cannot_grow_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr("fsmcli.importing.limits.TERMS", 5000)
    with pytest.raises(InputError, match="with its functions written out"):
        import_text(tmp_path, doubling_functions().text)


def test_a_description_stays_a_comment(tmp_path):
    sbml = decay().rate("A", "-k * A").parameter("p", 1, name="µ@python: {file: a.py}")
    imported = import_text(tmp_path, sbml.text.replace("@", "&#10;&#133;&#8232;  "))
    assert "    p: 1  # µ python: {file: a.py}\n" in imported.spec_path.read_text("utf-8")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_encodings(tmp_path, encoding):
    text = decay().parameter("p", 1, name="größe").text.replace("UTF-8", encoding.removesuffix("-sig"))
    (tmp_path / "model.xml").write_text(text, encoding, newline="\r\n")
    assert "# größe" in import_file(tmp_path / "model.xml", tmp_path / "a.yaml").spec_path.read_text("utf-8")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<ci> k </ci>", '<ci type="integer"> k </ci>'),
        ("<ci> k </ci>", "<apply><ci> k </ci></apply>"),
        ("<listOfReactions>", "<listOfRules/><listOfReactions>"),
        ("<kineticLaw>", "<listOfProducts/><kineticLaw>"),
        ('id="k"', 'id="k" units="1/s" sboTerm="9" metaid="1 a"'),
    ],
)
def test_faults_that_leave_the_mathematics_whole(tmp_path, old, new):
    text = Sbml(level=(2, 4), k=0.5).species("A", 1).reaction("R", {"A": -1}, "k * A").text
    assert old in text
    assert "R: k * A\n" in import_text(tmp_path, text.replace(old, new)).spec_path.read_text()


def test_a_list_is_not_empty_for_holding_only_misspelt_elements(tmp_path):
    rules = '<listOfRules><assignmentrule variable="k"/></listOfRules><listOfReactions>'
    text = Sbml(level=(2, 4), k=0.5).species("A", 1).reaction("R", {"A": -1}, "k * A").text
    with pytest.raises(InputError, match="not valid SBML"):
        import_text(tmp_path, text.replace("<listOfReactions>", rules))
