"""The parts of the compiled integrator: its coefficients, the model's machine code, and the cache of its own."""

import ctypes

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fsmcli.model.functions import OPERATIONS
from fsmcli.model.llvm import MachineCode
from fsmcli.solvers.compiled import machine_code
from fsmcli.solvers.compiled.kernel import coefficients
from fsmcli.spec.expressions import FUNCTIONS


def test_the_coefficients_are_the_published_ones():
    """Hairer, Nørsett and Wanner (1993), tables III.1.1 and III.1.2, and Shampine and Reichelt (1997), table 1."""
    adams = coefficients.ADAMS
    newest_slope_weights = [1, 1 / 2, 5 / 12, 3 / 8, 251 / 720, 95 / 288, 19087 / 60480, 5257 / 17280]
    errors = [1 / 2, 1 / 12, 1 / 24, 19 / 720, 3 / 160, 863 / 60480, 275 / 24192, 33953 / 3628800]
    assert_allclose(1 / coefficients.ALPHA[adams, 1:9], newest_slope_weights)
    assert_allclose(coefficients.ERROR_CONSTANT[adams, 1:9], errors)
    orders = np.arange(1, 6)
    ratios = 1 / (orders + 1) / coefficients.ERROR_CONSTANT[coefficients.NDF, orders]
    assert_allclose(ratios ** (1 / (orders + 1)), [1.26, 1.26, 1.26, 1.12, 1], atol=0.005)


@pytest.mark.parametrize("optimise", [False, True])
def test_machine_code_gives_the_bits_of_the_interpreter_for_every_function_and_derivative(optimise):
    arguments = ca.SX.sym("a", 3)
    counts = dict.fromkeys(OPERATIONS, 2) | {"neg": 1, "not": 1}
    counts |= {name: arities[0] for name, arities in FUNCTIONS.items() if name in OPERATIONS}
    values = ca.vertcat(*(OPERATIONS[name](*ca.vertsplit(arguments)[:count]) for name, count in counts.items()))
    function = ca.Function("f", [arguments], [ca.densify(ca.vertcat(values, ca.vec(ca.jacobian(values, arguments))))])
    code = MachineCode([function], optimise=optimise)
    run = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(code.addresses[0])
    found = np.empty(function.nnz_out(0))
    for point in np.random.default_rng(0).choice([-2.5, -1, -0.3, 0, 0.3, 1, 1.7, 4], (60, 3)):
        run(point.ctypes.data, found.ctypes.data)
        assert_array_equal(found, function(point).full().ravel())


def test_the_kernel_is_compiled_again_only_if_its_file_is_missing_or_damaged(tmp_path, monkeypatch):
    compilations = []
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(machine_code, "_compile", lambda: compilations.append(1) or b"code")
    monkeypatch.setattr(machine_code, "Kernel", bytes)
    load = machine_code.load_kernel.__wrapped__
    assert (load(), load(), len(compilations)) == (b"code", b"code", 1)
    (file,) = tmp_path.rglob("*.kernel")
    file.write_bytes(file.read_bytes()[:-1])
    assert (load(), load(), len(compilations)) == (b"code", b"code", 2)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(file / "not a folder"))
    assert (load(), len(compilations)) == (b"code", 3)
