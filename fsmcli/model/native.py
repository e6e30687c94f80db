"""A CasADi function on fixed arrays. A scalar one turns itself into machine code once it is called often.

The code does the same IEEE operations in the same order as CasADi's interpreter, so results do not
depend on when that happens.
"""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

CALLS_BEFORE_COMPILING = 15_000
"""Compiling takes about as long as this many interpreted calls."""

# LLVM's time grows faster than the length of the code.
_MOST_INSTRUCTIONS = 12_000

_INSTRUCTIONS = {
    ca.OP_ADD: "fadd double {0}, {1}",
    ca.OP_SUB: "fsub double {0}, {1}",
    ca.OP_MUL: "fmul double {0}, {1}",
    ca.OP_DIV: "fdiv double {0}, {1}",
    ca.OP_NEG: "fneg double {0}",
    ca.OP_SQ: "fmul double {0}, {0}",
    ca.OP_TWICE: "fadd double {0}, {0}",
    ca.OP_INV: "fdiv double 1.0, {0}",
}
# Operations that choose: the test, and the value if it holds. Otherwise the value is 0.
_CHOICES = {
    ca.OP_LT: ("olt double {0}, {1}", "1.0"),
    ca.OP_LE: ("ole double {0}, {1}", "1.0"),
    ca.OP_EQ: ("oeq double {0}, {1}", "1.0"),
    ca.OP_NOT: ("oeq double {0}, 0.0", "1.0"),
    ca.OP_IF_ELSE_ZERO: ("une double {0}, 0.0", "{1}"),
}
_LIBRARY = {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in ["exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "fabs", "fmax", "fmin", "pow"]
}
_LIBRARY[ca.OP_CONSTPOW] = "pow"


class CompiledFunction:
    """Fill `inputs`, call `run`, read `outputs`. No array is ever replaced, so a call costs almost nothing."""

    def __init__(self, function: ca.Function) -> None:
        self._function, self._calls = function, 0
        self.inputs = [np.empty(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = [np.empty(function.nnz_out(i)) for i in range(function.n_out())]
        self._owner: Any
        self.run: Callable[[], object]
        self._owner, self.run = function.buffer()
        for i, array in enumerate(self.inputs):
            if array.size:
                self._owner.set_arg(i, array.data)
        for i, array in enumerate(self.outputs):
            self._owner.set_res(i, array.data)

    def count(self, calls: int) -> None:
        """Note that `run` was called this often. It may be replaced."""
        before, self._calls = self._calls, self._calls + calls
        if before < CALLS_BEFORE_COMPILING <= self._calls and self._function.is_a("SXFunction"):
            self._compile()

    def _compile(self) -> None:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_default_triple().create_target_machine(opt=1, jit=True)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        if source := _translate(self._function, binding.address_of_symbol):
            engine.add_module(binding.parse_assembly(source))
            engine.finalize_object()
            arrays = [ctypes.c_void_p(array.ctypes.data) for array in (*self.inputs, *self.outputs)]
            self._owner, self.run = (
                engine,
                partial(ctypes.PYFUNCTYPE(None)(engine.get_function_address("run")), *arrays),
            )


def _translate(function: ca.Function, address_of: Callable[[str], int | None]) -> str | None:
    """LLVM assembly, or None if the function holds an operation that is not in the tables."""
    if function.n_instructions() > _MOST_INSTRUCTIONS:
        return None
    lines, held = [], dict[int, str]()
    for i in range(function.n_instructions()):
        operation, sources, targets = (
            function.instruction_id(i),
            function.instruction_input(i),
            function.instruction_output(i),
        )
        if operation == ca.OP_OUTPUT:
            lines.append(f"%a{i} = getelementptr double, ptr %out{targets[0]}, i64 {targets[1]}")
            lines.append(f"store double {held[sources[0]]}, ptr %a{i}")
            continue
        if operation == ca.OP_CONST:
            held[targets[0]] = f"0x{np.float64(function.instruction_constant(i)).view(np.uint64):016X}"
            continue
        if operation == ca.OP_INPUT:
            lines.append(f"%a{i} = getelementptr double, ptr %in{sources[0]}, i64 {sources[1]}")
            value = f"load double, ptr %a{i}"
        elif operation in _INSTRUCTIONS:
            value = _INSTRUCTIONS[operation].format(*(held[source] for source in sources))
        elif operation in _CHOICES:
            test, chosen = (part.format(*(held[source] for source in sources)) for part in _CHOICES[operation])
            lines.append(f"%c{i} = fcmp {test}")
            value = f"select i1 %c{i}, double {chosen}, double 0.0"
        elif operation in _LIBRARY and (address := address_of(_LIBRARY[operation])):
            # Called by address, so that LLVM cannot put something of its own in its place.
            arguments = ", ".join(f"double {held[source]}" for source in sources)
            value = f"call double inttoptr (i64 {address} to ptr)({arguments})"
        else:
            return None
        lines.append(f"%v{i} = {value}")
        held[targets[0]] = f"%v{i}"
    arrays = [f"in{i}" for i in range(function.n_in())] + [f"out{i}" for i in range(function.n_out())]
    return "\n".join(
        [f"define void @run({', '.join(f'ptr noalias %{name}' for name in arrays)}) {{", *lines, "ret void", "}"]
    )
