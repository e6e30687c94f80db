"""PEtab problems against closed forms, and what is refused in them."""

import json

import numpy as np
import pytest
from exchange import Sbml, at_readings, import_problem, write_problem
from numpy.testing import assert_allclose
from scipy import stats

from fsmcli import Experiment
from fsmcli.errors import InputError, NumericalError
from fsmcli.importing.translate import import_file

PARAMETERS = "parameterId | lowerBound | upperBound | nominalValue | estimate\nk | 0 | 10 | 0.5 | 1"
OBSERVABLES = "observableId | observableFormula | noiseFormula\ny | A | 0.1"
MEASUREMENTS = "observableId | experimentId | time | measurement"
PAIRS = "observableId | preequilibrationConditionId | simulationConditionId | time | measurement"
CHANGES = "conditionId | targetId | targetValue"
PERIODS = "experimentId | time | conditionId"


def supply():
    """A' = u − k A, from A = 2."""
    return Sbml(size=3, k=9, u=1).species("A", 2).reaction("R", {"A": 1}, "cell * (u - k * A)")


def level(start, u, time):
    return 2 * u + (start - 2 * u) * np.exp(-0.5 * time)


def predicted(folder, sbml, version=2, **tables):
    tables = {"parameter": PARAMETERS, "observable": OBSERVABLES} | tables
    return at_readings(import_problem(folder, sbml, version, **tables).spec_path).values


def test_version_1_pairs_of_conditions(tmp_path):
    """An empty cell leaves a species as it is, and gives a parameter the model's value."""
    values = predicted(
        tmp_path,
        supply(),
        1,
        condition=["conditionId | u | A\nrest | 4 | 7\nnull | NaN | NaN", "conditionId | A | u\n1 | k | u"],
        measurement=[f"{PAIRS}\ny | rest | null | 1 | 0\ny | | null | 1 | 0", f"{PAIRS}\ny | rest | 1 | 2 | 0"],
    )
    assert_allclose(values, [level(8, 1, 1), level(2, 1, 1), level(0.5, 1, 2)], rtol=1e-7)


@pytest.mark.parametrize(("version", "later"), [(1, 6), (2, 2)])
def test_an_initial_assignment_follows_the_second_condition_only_in_version_1(tmp_path, version, later):
    sbml = supply().parameter("w", 0).initial("u", "2 * w")
    tables = {"condition": "conditionId | w\na | 1\nb | 3", "measurement": f"{PAIRS}\ny | a | b | 1 | 0"}
    if version == 2:
        tables = {
            "condition": f"{CHANGES}\na | w | 1\nb | w | 3",
            "experiment": f"{PERIODS}\ne | -inf | a\ne | 0 | b",
            "measurement": f"{MEASUREMENTS}\ny | e | 1 | 0",
        }
    assert_allclose(predicted(tmp_path, sbml, version, **tables), level(4, later, 1), rtol=1e-7)


def test_settings_reach_the_initial_assignments_and_replace_their_own(tmp_path):
    sbml = supply().species("B", 1).rate("B", 0).initial("A", "B + u").initial("u", "4 * k * B")
    values = predicted(
        tmp_path,
        sbml,
        condition=f"{CHANGES}\nb | B | 2 * k + 2\nu | u | 5",
        experiment=f"{PERIODS}\nb | 0 | b\nu | 0 | u",
        measurement=f"{MEASUREMENTS}\ny | b | 1 | 0\ny | u | 1 | 0\ny | | 1 | 0",
    )
    assert_allclose(values, [level(9, 6, 1), level(6, 5, 1), level(3, 2, 1)], rtol=1e-7)


def test_experiments_that_start_at_different_times(tmp_path):
    values = predicted(
        tmp_path,
        supply().initial("A", "20 + time"),
        condition=f"{CHANGES}\nhigh | u | 4\nlow | u | 0",
        experiment=f"{PERIODS}\nearly | -2 |\nlate | 3 | low\nrested | -inf | high\nrested | 5 | low",
        measurement=f"{MEASUREMENTS}\ny | early | 1 | 0\ny | late | 4 | 0\ny | rested | 5 | 0\ny | rested | 7 | 0",
    )
    assert_allclose(values, [level(18, 1, 3), level(23, 0, 1), 8, level(8, 0, 2)], rtol=1e-7)


@pytest.mark.parametrize("trigger", ["time >= 4", "S >= 7"])
@pytest.mark.parametrize("reacts", [False, True])
def test_a_condition_keeps_concentrations_and_comes_before_an_event_which_keeps_amounts(tmp_path, trigger, reacts):
    sbml = Sbml(size=2, k=1).species("S", 1).species("K", 6).event(trigger, {"cell": "2 * cell"}, at_trigger=False)
    if reacts:
        sbml.reaction("R", {"S": 1}, "k * cell")
    else:
        sbml.rate("S", "k")
    values = predicted(
        tmp_path,
        sbml,
        observable="observableId | observableFormula | noiseFormula\nS | S | 1\nK | K | 1\nV | cell | 1",
        condition=f"{CHANGES}\nc | S | S + 3 * cell\nc | cell | 5",
        experiment=f"{PERIODS}\ne | 0 |\ne | 4 | c",
        measurement=f"{MEASUREMENTS}\nS | e | 4 | 0\nK | e | 4 | 0\nV | e | 4 | 0\nS | e | 5 | 0",
    )
    assert_allclose(values, [4.5, 3, 10, 5], rtol=1e-7)


def test_events_fire_during_the_equilibration_and_when_it_ends(tmp_path):
    sbml = supply().parameter("n", 0).parameter("limit", 9).event("A > 5", {"n": "n + 1"})
    sbml.event("A > limit", {"n": "n + 10"}).event("A > 0", {"n": "n + 100"}, initial=False)
    values = predicted(
        tmp_path,
        sbml,
        observable="observableId | observableFormula | noiseFormula\ny | n | 1",
        condition=f"{CHANGES}\na | u | 4\nb | limit | 7",
        experiment=f"{PERIODS}\ne | -inf | a\ne | 0 | b",
        measurement=f"{MEASUREMENTS}\ny | e | 0 | 0\ny | e | inf | 0",
    )
    assert_allclose(values, [111, 111])


def test_placeholders_and_noise_by_row(tmp_path):
    header = "observableId | simulationConditionId | time | measurement"
    imported = import_problem(
        tmp_path,
        supply(),
        1,
        parameter=f"{PARAMETERS}\ngel | 0 | 9 | 2 | 1\nsigma | 0 | 9 | 0.3 | 1",
        condition="conditionId | offset\nc | 1\nd |",
        observable="""observableId | observableFormula | noiseFormula | observableTransformation | noiseDistribution
            y | observableParameter1_y * A | noiseParameter1_y + noiseParameter2_y * y
            NA | A | 2 * noiseParameter1_NA | log10
            condition | A + offset | sigma | log | laplace
            A | 2 * A | 1""",
        measurement=f"""{header} | observableParameters | noiseParameters
            y | c | 1 | 4.1 | gel | sigma;0.1
            NA | c | 1 | 2.5 | | 0.1
            y | d | 1 | 6.3 | 3 | 0.5;0
            y | c | 1 | 9.7 | 5 | 0.4;0
            NA | d | 1 | 1.5 | | 0.2
            A | d | 1 | 3
            condition | c | 1 | 3.3""",
    )
    gaussian = stats.norm.logpdf([4.1, 6.3, 9.7, 3], [4, 6, 10, 4], [0.7, 0.5, 0.4, 1]).sum()
    logarithmic = stats.lognorm.logpdf([2.5, 1.5], np.log(10) * np.array([0.2, 0.4]), scale=2).sum()
    laplace = stats.loglaplace.logpdf(3.3, 1 / 0.3, scale=3)
    found = Experiment(imported.spec_path).check().summary["check"]["log_likelihood"]
    assert found == pytest.approx(gaussian + logarithmic + laplace, rel=1e-8)
    assert list(imported.spec.observe) == ["y_1", "y_2", "NA", "condition_observed", "A"]


def test_observables_with_names_like_those_of_columns(tmp_path):
    names = ["T", "t", "Time", "Value", "value", "SD", "Observable", "Condition", "x", "x_sd", "null", "and"]
    observables = "".join(f"\n{name} | {index} * A | 1" for index, name in enumerate(names))
    rows = "".join(f"\n{name} | | 0 | 1" for name in names)
    values = predicted(tmp_path, supply(), observable=OBSERVABLES + observables, measurement=MEASUREMENTS + rows)
    assert_allclose(values, 2 * np.arange(len(names)))


FORMULAS = {
    "-2^2 + 2^-1 + 2^3^2 / 2 ** 2": 124.5,
    "1 || 1 && 0": 0,
    "3 > 2 > 1": 0,
    "!0 + 1": 2,
    "8 / 2 / 2 * 3 - 1 - 1": 4,
    "log(8, 2) + log(exp(1)) + ln(1) + log10(100) + log2(4)": 8,
    "piecewise(1, FALSE, 2, time < inf, 3) + pow(A, 3) + sign(-k) + min(1, 2) + abs(-1) + sqrt(4)": 13,
    "other * 2 + alias": 11,
    "cot(arccot(2)) + sinh(arcsinh(1)) + .5e1": 8,
}


def test_the_grammar_of_formulas_and_the_mapping_table(tmp_path):
    rows = "".join(f"\ny{index} | {formula} | 1" for index, formula in enumerate(FORMULAS))
    values = predicted(
        tmp_path,
        supply().reaction("J", {}, "v", {"v": 1}),
        parameter=f"{PARAMETERS}\nalias | | | 7 | false",
        mapping="petabEntityId | modelEntityId | name\nalias | J.v\ny0 | | a remark",
        observable=f"observableId | observableFormula | noiseFormula{rows}\nother | A | 1",
        measurement=MEASUREMENTS + "".join(f"\ny{index} | | 0 | 0" for index in range(len(FORMULAS))),
    )
    assert dict(zip(FORMULAS, values, strict=True)) == pytest.approx(FORMULAS)


def test_scales_bounds_and_priors(tmp_path):
    columns = "parameterScale | lowerBound | upperBound | nominalValue | objectivePriorType | objectivePriorParameters"
    imported = import_problem(
        tmp_path,
        supply(),
        1,
        parameter=f"""parameterId | estimate | {columns}
            k | 1 | log10 | 0.01 | 100 | 0.5 | parameterScaleNormal | 1;2
            u | 1 | log10 | 0 | 100 | 2 | normal | 1;2
            a | 1 | log | 0.1 | 100 | 2 | parameterScaleUniform | 0;1
            b | 1 | lin | -inf | inf | 2 | logLaplace | 1;2
            c | 1 | log10 | 1 | 100
            d | 1 | lin | 1 | 2 | 0.5
            f | 1 | lin | 2 | 2 | 2""",
        condition="conditionId\nc",
        observable=OBSERVABLES,
        measurement=f"{PAIRS}\ny | | c | 1 | 0",
    )
    unknowns = {name: each.model_dump(exclude_defaults=True) for name, each in imported.spec.unknowns.items()}
    assert list(unknowns) == ["k", "u", "a", "b", "c", "d"]
    assert float(unknowns["k"]["prior"]["mean"]) == 10
    assert unknowns["k"]["prior"]["sd"] == pytest.approx(2 * np.log(10))
    assert unknowns["u"]["prior"]["of"] == "value"
    assert unknowns["a"] == {"scale": "log", "bounds": (1, np.e)}
    assert unknowns["b"]["prior"]["distribution"] == "log_laplace"
    assert imported.spec.model.parameters["c"] == pytest.approx(10)
    assert unknowns["d"] == {"bounds": (0.5, 2)}
    assert len(imported.warnings) == 3


TABLES = {
    "parameter": PARAMETERS,
    "observable": OBSERVABLES,
    "condition": f"{CHANGES}\nc | u | 2",
    "experiment": f"{PERIODS}\ne | 0 | c",
    "measurement": f"{MEASUREMENTS}\ny | e | 1 | 0",
}
REFUSED = {
    "measurement0.tsv:2: observableId: there is no observable 'Y'": {"measurement": f"{MEASUREMENTS}\nY | e | 1 | 0"},
    "this column belongs to version 1": {"measurement": f"{PAIRS}\ny | | c | 1 | 0"},
    "there is no experiment 'f'": {"measurement": f"{MEASUREMENTS}\ny | f | 1 | 0"},
    "measurement: '1,5' is not a number": {"measurement": f"{MEASUREMENTS}\ny | e | 1 | 1,5"},
    "before the start of the experiment": {"measurement": f"{MEASUREMENTS}\ny | e | -1 | 0"},
    "1 values for the 0 placeholders": {"measurement": f"{MEASUREMENTS} | noiseParameters\ny | e | 1 | 0 | 2"},
    "there is no column 'time'": {"measurement": "observableId | measurement\ny | 1"},
    "experiment0.tsv:2: conditionId: there is no condition 'd'": {"experiment": f"{PERIODS}\ne | 0 | d"},
    "'U' is not in the model": {"condition": f"{CHANGES}\nc | U | 2"},
    "'k' is also in the parameter table": {"condition": f"{CHANGES}\nc | k | 2"},
    "is a reaction": {"condition": f"{CHANGES}\nc | R | 2"},
    "sets 'u' twice": {"condition": f"{CHANGES}\nc | u | 2\nc | u | 3"},
    "first period of an experiment cannot use 'A'": {"condition": f"{CHANGES}\nc | u | A"},
    "observableFormula: 'B' is neither": {"observable": OBSERVABLES.replace("A", "B")},
    "the function '__import__' cannot": {"observable": OBSERVABLES.replace("A", "__import__(A)")},
    "nested more than 100 deep": {"observable": OBSERVABLES.replace("A", "(" * 500 + "A")},
    "in a circle": {"observable": OBSERVABLES.replace("A", "y")},
    "the noise is -0.1": {"observable": OBSERVABLES.replace("0.1", "-0.1")},
    "no parameter is estimated": {"parameter": PARAMETERS[:-1] + "0"},
    "is also on line 2 of": {"parameter": [PARAMETERS, PARAMETERS.replace("0.5", "0.6")]},
    "this reading needs 'gain'": {
        "observable": OBSERVABLES.replace("A", "gain * A"),
        "condition": f"{CHANGES}\nc | gain | 2",
        "experiment": f"{PERIODS}\ne | 0 |\ne | 2 | c",
    },
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_tables(tmp_path, message):
    with pytest.raises(InputError, match=message):
        import_problem(tmp_path, supply(), 2, **TABLES | REFUSED[message])


def test_time_must_have_no_effect_during_an_equilibration(tmp_path):
    sbml = supply().reaction("J", {"A": 1}, "piecewise(u, time > 5, 0)")
    tables = TABLES | {"experiment": f"{PERIODS}\ne | -inf | c"}
    with pytest.raises(InputError, match="pre-equilibration cannot be translated"):
        import_problem(tmp_path, sbml, 2, **tables)
    import_problem(tmp_path, sbml, 2, **tables | {"condition": f"{CHANGES}\nc | u | 0"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "version '3' is unknown"),
        ({"measurement_files": ["https://example.invalid/m.tsv"]}, "fsm fetches nothing"),
        ({"measurement_files": ["."]}, "is not a file"),
        ({"measurement_files": ["gone.tsv"]}, "there is no file"),
        ({"measurment_files": ["measurement0.tsv"]}, "Did you mean 'measurement_files'"),
        ({"model_files": {"m": {"location": "m.py", "language": "pysb"}}}, "'pysb' cannot be translated"),
        ({"model_files": {"m": {"location": "a.xml"}, "n": {"location": "b.xml"}}}, "several models"),
        ({"extensions": {"sciml": {"version": "1", "required": True}}}, "extensions.sciml: this extension"),
    ],
)
def test_bad_problem_files(tmp_path, change, message):
    path = write_problem(tmp_path, supply(), 2, **TABLES)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        import_file(path, tmp_path / "spec.yaml")


def test_a_share_of_nothing_at_the_start_can_be_fitted_and_designed_for(tmp_path):
    """A / (A + B) is 0 / 0 at the start, and (1 − exp(−k t)) / (k t) later."""
    sbml = Sbml(k=9).species("A", 0).species("B", 0).rule("share", "A / (A + B)")
    sbml.reaction("make", {"A": 1}, "1").reaction("move", {"A": -1, "B": 1}, "k * A")
    rows = "".join(f"\ny | | {time} | {-np.expm1(-0.8 * time) / (0.8 * time)}" for time in (1, 2, 4))
    tables = {"parameter": PARAMETERS, "observable": OBSERVABLES.replace("A", "share")}
    imported = import_problem(tmp_path, sbml, 2, measurement=MEASUREMENTS + rows, **tables)
    assert "taken as 0 there: 'y'" in imported.warnings[0]
    summary = Experiment(imported.spec_path).place().summary
    assert summary["invert"]["estimate"]["k"] == pytest.approx(0.8, rel=1e-6)


def test_a_reading_of_an_undefined_start_is_not_given_a_value(tmp_path):
    observable = OBSERVABLES.replace("A", "1 / (A - 2)")
    with pytest.raises(NumericalError, match="no finite"):
        predicted(tmp_path, supply(), observable=observable, measurement=f"{MEASUREMENTS}\ny | | 0 | 0")


def test_replicates_of_the_steady_state_fit_well_and_the_design_stays_there(tmp_path):
    tables = {
        "parameter": f"{PARAMETERS}\nsigma | 0.001 | 9 | 0.3 | 1",
        "observable": f"{OBSERVABLES.replace('0.1', 'sigma')}\nz | 2 * A | sigma\nw | 3 * A | sigma",
        "measurement": MEASUREMENTS + "".join(f"\ny | | inf | {value}" for value in (2.9, 3.2, 3, 2.9)),
    }
    result = Experiment(import_problem(tmp_path, supply(), 2, **tables).spec_path).place()
    assert result.summary["invert"]["estimate"]["k"] == pytest.approx(1 / 3, rel=1e-5)
    assert set(map(float, result.summary["place"]["times"])) == {np.inf}
    assert not any("misfit" in warning for warning in result.warnings)


def test_a_design_may_read_the_steady_state_if_some_data_do(tmp_path):
    tables = TABLES | {"measurement": f"{MEASUREMENTS}\ny | e | 1 | 0\ny | e | inf | 0"}
    assert import_problem(tmp_path, supply(), 2, **tables).spec.place.window == (0, np.inf)


@pytest.mark.parametrize(("distribution", "density"), [("normal", stats.norm), ("laplace", stats.laplace)])
def test_noise_that_every_row_gives_is_stated_only_in_the_data(tmp_path, distribution, density):
    tables = {
        "parameter": PARAMETERS,
        "observable": "observableId | observableFormula | noiseFormula | noisePlaceholders | noiseDistribution\n"
        f"y | A | s | s | {distribution}",
        "measurement": f"{MEASUREMENTS} | noiseParameters\ny | | 1 | 2.1 | 0.2\ny | | 2 | 1.7 | 0.5",
    }
    result = Experiment(import_problem(tmp_path, supply(), 2, **tables).spec_path).check()
    assert result.summary["check"]["log_likelihood"] == pytest.approx(density.logpdf([2.1, 1.7], 2, [0.2, 0.5]).sum())
    assert not result.warnings


def test_infinite_nominal_values(tmp_path):
    """A rate that is fixed at 0 has the logarithm −∞. An estimated one starts in the middle of its bounds."""
    sbml = supply().parameter("log_u", 0).initial("u", "10^log_u")
    parameter = f"{PARAMETERS.replace('0 | 10 | 0.5', '0 | 1 | inf')}\nlog_u | | | -inf | false"
    values = predicted(tmp_path, sbml, parameter=parameter, measurement=f"{MEASUREMENTS}\ny | | 1 | 0")
    assert_allclose(values, level(2, 0, 1), rtol=1e-7)
