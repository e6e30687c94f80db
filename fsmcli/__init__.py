"""Forward sensitivities, observation placement and inversion for dynamical models.

For example, to estimate the unknowns of a spec:

    from fsmcli import Experiment

    result = Experiment("decay.yaml").invert()
    result.summary["invert"]["estimate"]
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fsmcli.errors import FsmError, InputError
from fsmcli.version import __version__

if TYPE_CHECKING:
    from fsmcli.batch.job import Batch
    from fsmcli.experiment import Experiment
    from fsmcli.results.result import Result, open_result
    from fsmcli.stages.shards import merge

__all__ = ["Batch", "Experiment", "FsmError", "InputError", "Result", "__version__", "merge", "open_result"]

# These names are imported on first use, so that `fsm --help` never loads NumPy.
_MODULE_OF_NAME = {
    "Batch": "fsmcli.batch.job",
    "Experiment": "fsmcli.experiment",
    "Result": "fsmcli.results.result",
    "merge": "fsmcli.stages.shards",
    "open_result": "fsmcli.results.result",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF_NAME:
        raise AttributeError(f"module 'fsmcli' has no attribute '{name}'")
    return getattr(import_module(_MODULE_OF_NAME[name]), name)
