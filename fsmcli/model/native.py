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

_MAX_INSTRUCTIONS = 12_000
"""A longer function stays interpreted, because LLVM's time grows faster than the length of the code."""

_ARITHMETIC = {
    ca.OP_ADD: "fadd double {0}, {1}",
    ca.OP_SUB: "fsub double {0}, {1}",
    ca.OP_MUL: "fmul double {0}, {1}",
    ca.OP_DIV: "fdiv double {0}, {1}",
    ca.OP_NEG: "fneg double {0}",
    ca.OP_SQ: "fmul double {0}, {0}",
    ca.OP_TWICE: "fadd double {0}, {0}",
    ca.OP_INV: "fdiv double 1.0, {0}",
}
# For each of these: the comparison, and the value if it holds. Otherwise the value is 0.
_CONDITIONALS = {
    ca.OP_LT: ("olt double {0}, {1}", "1.0"),
    ca.OP_LE: ("ole double {0}, {1}", "1.0"),
    ca.OP_EQ: ("oeq double {0}, {1}", "1.0"),
    ca.OP_NOT: ("oeq double {0}, 0.0", "1.0"),
    ca.OP_IF_ELSE_ZERO: ("une double {0}, 0.0", "{1}"),
}
_C_LIBRARY_FUNCTIONS = {
    ca.OP_EXP: "exp",
    ca.OP_LOG: "log",
    ca.OP_SQRT: "sqrt",
    ca.OP_SIN: "sin",
    ca.OP_COS: "cos",
    ca.OP_TAN: "tan",
    ca.OP_TANH: "tanh",
    ca.OP_FABS: "fabs",
    ca.OP_FMAX: "fmax",
    ca.OP_FMIN: "fmin",
    ca.OP_POW: "pow",
    ca.OP_CONSTPOW: "pow",
}

_AddressOf = Callable[[str], int | None]
"""Gives the address of a function of the C library, or None if this process has no such function."""


class CompiledFunction:
    """A function with just-in-time compilation by LLVM. Fill `inputs`, call `run`, and read `outputs`.

    These are flat arrays of non-zeros. No array is ever replaced, so a call costs almost nothing.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._calls = 0
        self.inputs = [np.empty(function.nnz_in(index)) for index in range(function.n_in())]
        self.outputs = [np.empty(function.nnz_out(index)) for index in range(function.n_out())]
        buffer, interpret = function.buffer()
        for index, array in enumerate(self.inputs):
            if array.size:
                buffer.set_arg(index, array.data)
        for index, array in enumerate(self.outputs):
            buffer.set_res(index, array.data)
        self.run: Callable[[], object] = interpret
        self._owner: Any = buffer
        """The object that owns the memory behind `run`, and so must be kept alive."""

    def count(self, calls: int) -> None:
        """Note that `run` was called this many more times. This may replace `run` by machine code."""
        earlier_calls = self._calls
        self._calls += calls
        if earlier_calls < CALLS_BEFORE_COMPILING <= self._calls and self._function.is_a("SXFunction"):
            self._compile()

    def _compile(self) -> None:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_default_triple()
        machine = target.create_target_machine(opt=1, jit=True)
        # The C library's addresses can be looked up only once an engine exists.
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        source = _translate(self._function, binding.address_of_symbol)
        if source is None:
            return
        engine.add_module(binding.parse_assembly(source))
        engine.finalize_object()
        machine_code = ctypes.PYFUNCTYPE(None)(engine.get_function_address("run"))
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (*self.inputs, *self.outputs)]
        self.run = partial(machine_code, *pointers)
        self._owner = engine


def _translate(function: ca.Function, address_of: _AddressOf) -> str | None:
    """LLVM assembly, or None if the function is too long or holds an operation that is not in the tables."""
    if function.n_instructions() > _MAX_INSTRUCTIONS:
        return None
    body = []
    # CasADi reuses the slots of its work vector, while LLVM assigns each name once. This is what each slot holds.
    slots: dict[int, str] = {}
    for step in range(function.n_instructions()):
        operation = function.instruction_id(step)
        sources = function.instruction_input(step)
        targets = function.instruction_output(step)
        if operation == ca.OP_OUTPUT:
            result, entry = targets
            body.append(f"%a{step} = getelementptr double, ptr %out{result}, i64 {entry}")
            body.append(f"store double {slots[sources[0]]}, ptr %a{step}")
        elif operation == ca.OP_CONST:
            bits = np.float64(function.instruction_constant(step)).view(np.uint64)
            slots[targets[0]] = f"0x{bits:016X}"
        elif operation == ca.OP_INPUT:
            argument, entry = sources
            body.append(f"%a{step} = getelementptr double, ptr %in{argument}, i64 {entry}")
            body.append(f"%v{step} = load double, ptr %a{step}")
            slots[targets[0]] = f"%v{step}"
        else:
            lines = _translate_operation(step, operation, [slots[source] for source in sources], address_of)
            if lines is None:
                return None
            body += lines
            slots[targets[0]] = f"%v{step}"
    arrays = [f"in{index}" for index in range(function.n_in())]
    arrays += [f"out{index}" for index in range(function.n_out())]
    signature = ", ".join(f"ptr noalias %{name}" for name in arrays)
    return "\n".join([f"define void @run({signature}) {{", *body, "ret void", "}"])


def _translate_operation(step: int, operation: int, operands: list[str], address_of: _AddressOf) -> list[str] | None:
    """The lines that compute `%v{step}`, or None if the operation is not in the tables."""
    if operation in _ARITHMETIC:
        return [f"%v{step} = {_ARITHMETIC[operation].format(*operands)}"]
    if operation in _CONDITIONALS:
        comparison, value = _CONDITIONALS[operation]
        return [
            f"%c{step} = fcmp {comparison.format(*operands)}",
            f"%v{step} = select i1 %c{step}, double {value.format(*operands)}, double 0.0",
        ]
    if operation not in _C_LIBRARY_FUNCTIONS:
        return None
    # The call is by address, so that LLVM cannot put something of its own in the function's place.
    address = address_of(_C_LIBRARY_FUNCTIONS[operation])
    if not address:
        return None
    arguments = ", ".join(f"double {operand}" for operand in operands)
    return [f"%v{step} = call double inttoptr (i64 {address} to ptr)({arguments})"]
