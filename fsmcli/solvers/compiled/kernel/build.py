"""Compile the kernel, and write its object code to the file that the command line names.

numba only translates: `machine_code.py` turns its optimiser off, and the whole kernel is optimised here at once. The
result calls nothing but a few functions of the C library, so a process can load it without importing numba.
"""

import re
import sys
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba import types

from fsmcli.model.llvm import target_machine
from fsmcli.solvers.compiled.kernel.predictions import predict_all
from fsmcli.solvers.compiled.kernel.run import integrate
from fsmcli.solvers.compiled.kernel.structures import StructurePointer
from fsmcli.solvers.compiled.layout import Predictions, Run


def object_code() -> bytes:
    """It exports `int64 fsm_integrate(Run*)` and `int64 fsm_predict_all(Run*, Predictions*)`."""
    run = StructurePointer(Run)
    predictions = StructurePointer(Predictions)
    entry_points = {
        "fsm_integrate": _c_function(types.int64(run), lambda run: integrate(run).value),
        "fsm_predict_all": _c_function(types.int64(run, predictions), lambda run, task: predict_all(run, task).value),
    }
    module = _module_of(entry_points["fsm_integrate"])
    module.link_in(_module_of(entry_points["fsm_predict_all"]))
    exported = {function.native_name: name for name, function in entry_points.items()}
    for value in (*module.functions, *module.global_variables):
        if value.name in exported:
            value.name = exported[value.name]
        elif not value.is_declaration:
            value.linkage = "internal"

    machine = target_machine(opt=3, for_this_processor=True)
    # The loops are short, and already work on vectors.
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = False
    tuning.loop_unrolling = False
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    needed = [function.name for function in module.functions if function.is_declaration]
    assert not [name for name in needed if name.startswith(("Py", "numba", "NRT"))], needed
    return bytes(machine.emit_object(module))


def _module_of(function: Any) -> Any:
    """No array overlaps the `Run` itself. Told so, LLVM keeps its fields in registers while it writes to the arrays."""
    source = re.sub(r"(?m)^(define .* ptr) (%arg\.run\b)", r"\1 noalias \2", function.inspect_llvm())
    return binding.parse_assembly(source)


def _c_function(signature: Any, function: Any) -> Any:
    return numba.cfunc(signature, error_model="numpy", _nrt=False)(function)


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(object_code())
