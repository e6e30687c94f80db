"""Opening the files of an import."""

import os
from pathlib import Path

from fsmcli.errors import FsmError, bad_input
from fsmcli.importing.network import Network
from fsmcli.spec.files import read_file


def read_regular_file(path: Path, limit: int) -> bytes:
    """The content of a file. A device or a pipe, which a stranger's problem could name, is not opened."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise bad_input("", f"'{path}' is not a file", "Name an SBML file, or the YAML file of a PEtab problem.")
    return read_file(path, limit, "")


def read_model(content: bytes, file: str, warnings: list[str]) -> Network:
    """The network in an SBML file. The library that reads it is an extra, and is loaded only here."""
    try:
        from fsmcli.importing.sbml.reader import read_network
    except ImportError as error:
        if error.name not in ("libsbml", "_libsbml"):
            raise
        fix = "Install it with `pip install python-libsbml`, or install fsm with its extra `sbml`."
        raise FsmError(f"reading SBML needs the package python-libsbml. {fix}") from None
    return read_network(content, file, warnings)
