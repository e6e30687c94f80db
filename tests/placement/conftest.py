import json
from pathlib import Path

import pytest

from fsmcli.cli import main
from fsmcli.placement import design_problem

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def fsm_place(tmp_path, monkeypatch, capfd):
    """Run `fsm place` on an example with some keys set. Returns the summary, or the refusal's text."""
    monkeypatch.chdir(tmp_path)
    # These problems are small, and a short search solves them.
    monkeypatch.setattr(design_problem, "EFFORT", design_problem.EFFORT / 10)

    def run(example, settings=None, refused=False, **place):
        settings = (settings or {}) | ({"place": place} if place else {})
        words = [word for key, value in settings.items() for word in ("--set", f"{key}={json.dumps(value)}")]
        code = main(["place", str(CONFIGS / f"{example}.yaml"), "--json", "--no-plots", *words])
        out, err = capfd.readouterr()
        assert code == (2 if refused else 0), err
        if refused:
            return err
        result = json.loads(out)
        return result["place"] | {"warnings": " ".join(result["warnings"]), "output": result["output"]}

    return run
