"""Help, examples and usage errors: all that needs no model."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from fsmcli.cli import examples
from fsmcli.cli.commands import app
from fsmcli.spec.load import load
from fsmcli.version import __version__

COMMANDS = typer.main.get_command(app).commands
MANUAL = Path(__file__).parents[2] / "docs" / "commands.md"


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_an_example_and_is_in_the_manual(fsm, name):
    assert f"Example:\n    fsm {name}" in fsm(name, "--help").out
    manual = MANUAL.read_text(encoding="utf-8")
    flags = [flag for parameter in COMMANDS[name].params for flag in parameter.opts if flag.startswith("-")]
    assert [word for word in (f"fsm {name}", *flags) if f"`{word}" not in manual] == []


def test_help_loads_nothing_heavy():
    script = "import sys; from fsmcli.cli import main; main(['--help']); print(*sys.modules, file=sys.stderr)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr.split()
    assert "typer" in loaded
    assert not {"numpy", "pydantic", "rich", "h5py", "yaml"} & set(loaded)


def test_a_small_design_loads_no_large_library_and_no_other_stage(tmp_path):
    spec = Path(__file__).parents[2] / "configs" / "decay.yaml"
    words = ["place", str(spec), "--no-plots", "-o", str(tmp_path / "result.h5")]
    script = f"import sys; from fsmcli.cli import main; main({words}); print(*sys.modules, file=sys.stderr)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr.split()
    assert "fsmcli.placement.design" in loaded
    assert not {"scipy", "numba", "matplotlib", "fsmcli.inversion.fit", "fsmcli.data.measurements"} & set(loaded)


def test_version_and_schema(fsm):
    assert fsm("--version").out == f"fsm {__version__}\n"
    assert {"model", "unknowns", "time"} <= set(fsm("schema").json["properties"])


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (["rn"], "Did you mean 'run'"),
        (["run", "a.yaml", "--jobs", "0"], "--jobs"),
        (["run", "a.yaml", "--format", "gif"], "gif"),
        (["run", "a.yaml", "--format", "pdf", "--no-plots"], "no figures"),
        (["study", "a.yaml", "--shard", "0/4"], "from 1 to N"),
        (["sweep", "a.yaml", "--shard", "5/4"], "from 1 to N"),
        (["place", "a.yaml", "--shard", "1/2"], "No such option"),
        (["merge", "a.h5"], "--output"),
        (["show", "missing.h5"], "cannot be read"),
    ],
)
def test_a_wrong_command_line_exits_2_with_one_json_object(fsm, words, hint):
    done = fsm(*words, "--json")
    assert (done.code, done.json["output"]) == (2, None)
    assert hint in done.err
    assert hint in done.json["error"]


def test_a_bug_is_a_short_message_unless_debugging(fsm, monkeypatch):
    monkeypatch.setattr(examples, "list_all", lambda: 1 / 0)
    done = fsm("init")
    assert (done.code, "ZeroDivisionError" in done.err, "Traceback" in done.err) == (1, True, False)
    monkeypatch.setenv("FSM_DEBUG", "1")
    assert "Traceback" in fsm("init").err


@pytest.mark.parametrize("name", examples.names())
def test_each_example_is_listed_and_loads_once_copied(fsm, name):
    listed = next(line.split() for line in fsm("init").out.splitlines() if line.startswith(f"{name} "))
    assert len(listed) > 1, "the first comment of an example describes it"
    assert fsm("init", name).code == 0
    assert load(Path(f"{name}.yaml")).spec.unknowns


def test_init_follows_references_and_overwrites_nothing(fsm, monkeypatch):
    shipped = Path("shipped").resolve()
    (shipped / "data").mkdir(parents=True)
    files = {
        "top.yaml": "extends: base.yaml",
        "base.yaml": "{model: {python: 'rhs.py:f'}, data: data/a.csv}",
        "rhs.py": "",
        "data/a.csv": "t,x",
    }
    for name, text in files.items():
        (shipped / name).write_text(text)
    monkeypatch.setattr(examples, "_FOLDER", shipped)
    Path("rhs.py").write_text("mine")
    assert "kept your rhs.py" in fsm("init", "top").err
    Path("top.yaml").write_text("edited")
    assert fsm("init", "top").code == 2
    assert {name: Path(name).read_text() for name in files} == files | {"rhs.py": "mine", "top.yaml": "edited"}
    assert "Did you mean 'top'" in fsm("init", "tpo").err


@pytest.mark.parametrize(("line", "offered"), [("fsm sen", "sensitivities"), ("fsm init quad", "quadratic_decay")])
def test_bash_completion(line, offered):
    request = {"_FSM_COMPLETE": "complete_bash", "COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
    done = subprocess.run([sys.executable, "-m", "fsmcli"], env=os.environ | request, capture_output=True, text=True)
    assert offered in done.stdout.split()
