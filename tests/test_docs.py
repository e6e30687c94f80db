"""The commands, specs and Python of the docs run as they are written."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from fsmcli import Experiment
from fsmcli.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# What a page takes for granted, and what needs a cluster or a shell.
BEFORE = {
    "results.md": ["run", "configs/decay.yaml"],
    "batch.md": [
        "study",
        "configs/burgers_study.yaml",
        "--set",
        "study.repeats=1",
        "--set",
        "study.vary={place.times: [[0.01, 0.35]]}",
    ],
}
ELSEWHERE = re.compile(r"\$|--scheduler|dask_jobqueue")


def blocks(page):
    """Each fenced block's language, the file that it is to be saved as, and its text."""
    for language, name, text in re.findall(
        r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    ):
        titled = re.match(r"# (\S+\.(?:yaml|py))\n", text)
        yield language, name or (titled and titled[1]), text


def commands(text):
    lines = (part for line in text.replace("\\\n", " ").splitlines() for part in line.split("&&"))
    words = (shlex.split(line, comments=True) for line in lines if not ELSEWHERE.search(line))
    return [each[1:] for each in words if each and each[0] in ("fsm", ".venv/bin/fsm")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")

    def run(words):
        draws = words[0] in ("run", "sensitivities", "place", "invert", "sweep", "study")
        assert main([*words, *["--no-plots"] * draws]) == 0, words

    if page.name in BEFORE:
        run(BEFORE[page.name])
    printed = ""
    for language, name, text in blocks(page):
        if name:
            Path(name).write_text(text, "utf-8")
        elif language == "yaml" and all(
            re.search(f"^{key}:", text, re.MULTILINE) for key in ("model", "unknowns", "time")
        ):
            Path("example.yaml").write_text(text, "utf-8")
            assert Experiment("example.yaml").check().failure is None
        elif language == "sh":
            capfd.readouterr()
            for words in commands(text):
                run(words)
            printed = capfd.readouterr().out
        elif language == "python" and not ELSEWHERE.search(text):
            exec(text, {})
        elif language == "text" and page.name == "tutorial.md":
            assert {" ".join(line.split()) for line in text.splitlines()} <= {
                " ".join(line.split()) for line in printed.splitlines()
            }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page():
    assert all(f"docs/{page.name}" in PAGES[0].read_text("utf-8") for page in PAGES[1:])
