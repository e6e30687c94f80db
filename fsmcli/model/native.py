"""A CasADi function on fixed arrays. A scalar one turns itself into machine code once it is called often.

The code does the same IEEE operations in the same order as CasADi's interpreter, so results do not
depend on when that happens.
"""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from fsmcli.model.llvm import MachineCode, Untranslatable

CALLS_BEFORE_COMPILING = 15_000
"""Compiling takes about as long as this many interpreted calls."""

_MAX_INSTRUCTIONS = 12_000
"""A longer function stays interpreted, because LLVM's time grows faster than the length of the code."""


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
        if self._function.n_instructions() > _MAX_INSTRUCTIONS:
            return
        with suppress(Untranslatable):
            code = MachineCode([self._function], optimise=True)
            machine_code = ctypes.PYFUNCTYPE(None)(code.addresses[0])
            pointers = [ctypes.c_void_p(array.ctypes.data) for array in (*self.inputs, *self.outputs)]
            self.run = partial(machine_code, *pointers)
            self._owner = code
