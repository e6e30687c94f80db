"""Scalar CasADi functions as machine code, through LLVM. No C compiler is needed.

The code does the same IEEE operations in the same order as CasADi's interpreter.
"""

import struct
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import casadi as ca

_CACHED_MODULES = 16

_ARITHMETIC = {
    ca.OP_ADD: "fadd double {0}, {1}",
    ca.OP_SUB: "fsub double {0}, {1}",
    ca.OP_MUL: "fmul double {0}, {1}",
    ca.OP_DIV: "fdiv double {0}, {1}",
    ca.OP_NEG: "fneg double {0}",
    ca.OP_SQ: "fmul double {0}, {0}",
    ca.OP_TWICE: "fadd double {0}, {0}",
    ca.OP_INV: "fdiv double 1.0, {0}",
    ca.OP_SQRT: "call double @llvm.sqrt.f64(double {0})",
    ca.OP_FABS: "call double @llvm.fabs.f64(double {0})",
    ca.OP_FMAX: "call double @llvm.maxnum.f64(double {0}, double {1})",
    ca.OP_FMIN: "call double @llvm.minnum.f64(double {0}, double {1})",
    ca.OP_COPYSIGN: "call double @llvm.copysign.f64(double {0}, double {1})",
}
_DECLARATIONS = """
declare double @llvm.sqrt.f64(double)
declare double @llvm.fabs.f64(double)
declare double @llvm.maxnum.f64(double, double)
declare double @llvm.minnum.f64(double, double)
declare double @llvm.copysign.f64(double, double)
"""
# Each is a list of (comparison, value), of which the first that holds counts, and then the value if none holds.
_CONDITIONALS = {
    ca.OP_LT: ([("olt double {0}, {1}", "1.0")], "0.0"),
    ca.OP_LE: ([("ole double {0}, {1}", "1.0")], "0.0"),
    ca.OP_EQ: ([("oeq double {0}, {1}", "1.0")], "0.0"),
    ca.OP_NE: ([("une double {0}, {1}", "1.0")], "0.0"),
    ca.OP_NOT: ([("oeq double {0}, 0.0", "1.0")], "0.0"),
    ca.OP_AND: ([("oeq double {0}, 0.0", "0.0"), ("oeq double {1}, 0.0", "0.0")], "1.0"),
    ca.OP_OR: ([("une double {0}, 0.0", "1.0"), ("une double {1}, 0.0", "1.0")], "0.0"),
    ca.OP_SIGN: ([("olt double {0}, 0.0", "-1.0"), ("ogt double {0}, 0.0", "1.0")], "{0}"),
    ca.OP_IF_ELSE_ZERO: ([("une double {0}, 0.0", "{1}")], "0.0"),
}
_SAME_NAME_IN_C = (
    *("exp", "expm1", "log", "log1p", "pow", "erf", "hypot", "floor", "ceil", "fmod", "remainder"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_C_LIBRARY_FUNCTIONS = {getattr(ca, f"OP_{name.upper()}"): name for name in _SAME_NAME_IN_C} | {ca.OP_CONSTPOW: "pow"}


class Untranslatable(Exception):
    """A function holds an operation that is not in the tables, or one that this process's C library lacks."""


class MachineCode:
    """Some functions, compiled. Each takes a pointer to the non-zeros of each argument, and then of each result.

    The addresses are valid for as long as this object lives.
    """

    def __init__(self, functions: Sequence[ca.Function], *, optimise: bool) -> None:
        """Without `optimise`, the code is made twice as fast, and keeps fewer of its values in registers."""
        names = tuple(f"function{index}" for index in range(len(functions)))
        source = "\n".join(map(_translate, functions, names)) + _DECLARATIONS
        self._engine = _compile(source, optimise)
        self.addresses: list[int] = [self._engine.get_function_address(name) for name in names]


@lru_cache(maxsize=_CACHED_MODULES)
def _compile(source: str, optimise: bool) -> Any:
    """The cases of a study, and the steps of a script, mostly have the same equations."""
    from llvmlite import binding

    engine = binding.create_mcjit_compiler(binding.parse_assembly(source), target_machine(int(optimise)))
    engine.finalize_object()
    return engine


def target_machine(opt: int, *, for_this_processor: bool = False) -> Any:
    """LLVM's code generator at an optimisation level. By default its code suits any processor of this kind."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    name, features = this_processor() if for_this_processor else ("", "")
    return target.create_target_machine(cpu=name, features=features, opt=opt, jit=True)


def this_processor() -> tuple[str, str]:
    """Its name and its features, as LLVM calls them."""
    from llvmlite import binding

    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell the features on every system.
        return "", ""


def new_engine() -> Any:
    """An empty engine, which links and owns machine code."""
    from llvmlite import binding

    placeholder = binding.parse_assembly("")
    engine = binding.create_mcjit_compiler(placeholder, target_machine(opt=0))
    engine.remove_module(placeholder)  # Even an empty module takes a millisecond to compile.
    return engine


def _translate(function: ca.Function, name: str) -> str:
    body = []
    # CasADi reuses the slots of its work vector, while LLVM assigns each name once. This is what each slot holds.
    slots: dict[int, str] = {}
    for step in range(function.n_instructions()):
        operation = function.instruction_id(step)
        targets = function.instruction_output(step)
        if operation == ca.OP_CONST:
            slots[targets[0]] = "0x" + struct.pack(">d", function.instruction_constant(step)).hex()
            continue
        sources = function.instruction_input(step)
        if operation == ca.OP_OUTPUT:
            result, entry = targets
            body.append(f"%a{step} = getelementptr double, ptr %out{result}, i64 {entry}")
            body.append(f"store double {slots[sources[0]]}, ptr %a{step}")
            continue
        if operation == ca.OP_INPUT:
            argument, entry = sources
            body.append(f"%a{step} = getelementptr double, ptr %in{argument}, i64 {entry}")
            body.append(f"%v{step} = load double, ptr %a{step}")
        else:
            body += _translate_operation(f"%v{step}", operation, [slots[source] for source in sources])
        slots[targets[0]] = f"%v{step}"
    arrays = [f"in{index}" for index in range(function.n_in())]
    arrays += [f"out{index}" for index in range(function.n_out())]
    signature = ", ".join(f"ptr noalias %{array}" for array in arrays)
    return "\n".join([f"define void @{name}({signature}) nounwind {{", *body, "ret void", "}"])


def _translate_operation(result: str, operation: int, operands: list[str]) -> list[str]:
    """The lines that compute `result`."""
    if operation in _ARITHMETIC:
        return [f"{result} = {_ARITHMETIC[operation].format(*operands)}"]
    if operation in _CONDITIONALS:
        cases, otherwise = _CONDITIONALS[operation]
        lines = []
        for index, (comparison, value) in reversed(list(enumerate(cases))):
            chosen = f"{result}.{index}" if index else result
            lines.append(f"{chosen}.test = fcmp {comparison}")
            lines.append(f"{chosen} = select i1 {chosen}.test, double {value}, double {otherwise}")
            otherwise = chosen
        return [line.format(*operands) for line in lines]
    # The call is by address, so that LLVM cannot put something of its own in the function's place.
    arguments = ", ".join(f"double {operand}" for operand in operands)
    return [f"{result} = call double inttoptr (i64 {_c_library_address(operation)} to ptr)({arguments})"]


@cache
def _c_library_address(operation: int) -> int:
    from llvmlite import binding

    new_engine()  # LLVM finds the symbols of this process only once it has made an engine.
    address = operation in _C_LIBRARY_FUNCTIONS and binding.address_of_symbol(_C_LIBRARY_FUNCTIONS[operation])
    if not address:
        raise Untranslatable
    return int(address)
