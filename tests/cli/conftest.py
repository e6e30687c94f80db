import json
from dataclasses import dataclass

import pytest

from fsmcli.cli import main


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def fsm(tmp_path, monkeypatch, capfd):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FSM_DEBUG", raising=False)
    # What is printed must not depend on how busy the machine is.
    monkeypatch.setattr("fsmcli.cli.progress._FIRST_LINE_SECONDS", float("inf"))

    def run(*words):
        return Outcome(main([str(word) for word in words]), *capfd.readouterr())

    return run
