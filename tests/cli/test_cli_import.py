"""What `fsm import` writes and prints."""

import sys

import pytest
from exchange import Sbml, write_problem

DECAY = Sbml(k=0.5).species("A", 2).reaction("R", {"A": -1}, "k * A")


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "source").mkdir()
    return write_problem(
        tmp_path / "source",
        DECAY,
        2,
        parameter="parameterId | lowerBound | upperBound | nominalValue | estimate\nk | 0.001 | 10 | 0.4 | true",
        observable="observableId | observableFormula | noiseFormula\ny | A | 0.1",
        measurement="observableId | time | measurement\ny | 1 | 1.2\ny | 2 | 0.75",
    )


def test_a_model_becomes_a_spec_that_runs(fsm, problem, tmp_path):
    outcome = fsm("import", problem.with_name("model.xml"))
    assert outcome.out.startswith("Wrote model.yaml: 1 state, 1 unknown, 1 observable\n")
    assert "    A: -R / cell\n  define:\n    R: k * A\n" in (tmp_path / "model.yaml").read_text()
    assert fsm("check", "model.yaml").code == 0


def test_a_problem_is_ready_for_a_fit_and_a_design(fsm, problem):
    found = fsm("import", problem, "-o", "new: folder/µ #1.yaml", "--json").json
    assert found["import"]["readings"] == 2
    assert found["data"].endswith("µ #1_data.csv")
    assert fsm("place", found["output"], "--no-plots").code == 0


@pytest.mark.parametrize("existing", ["fit.yaml", "fit_data.csv"])
@pytest.mark.parametrize("is_link", [False, True])
def test_no_file_is_overwritten(fsm, problem, tmp_path, existing, is_link):
    if is_link:
        (tmp_path / existing).symlink_to("elsewhere")
    else:
        (tmp_path / existing).write_text("mine")
    outcome = fsm("import", problem, "-o", "fit.yaml")
    assert (outcome.code, f"{existing}: already exists" in outcome.err) == (2, True)
    assert {path.name for path in tmp_path.iterdir()} == {"source", existing}
    assert is_link or (tmp_path / existing).read_text() == "mine"


def test_a_table_is_no_problem(fsm, problem):
    outcome = fsm("import", problem.with_name("parameter0.tsv"))
    assert (outcome.code, "neither SBML nor" in outcome.err) == (2, True)


def test_without_libsbml(fsm, problem, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("fsmcli.importing.sbml.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    outcome = fsm("import", problem)
    assert (outcome.code, "pip install python-libsbml" in outcome.err) == (1, True)
