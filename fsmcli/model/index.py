"""The structural test of the index: each algebraic variable must have an equation of its own that holds it."""

import casadi as ca

from fsmcli.errors import bad_input
from fsmcli.model.compiled import Symbolic
from fsmcli.model.symbols import Symbols


def refuse_higher_index(symbols: Symbols, constraints: Symbolic) -> None:
    """Refuse algebraic equations whose Jacobian by the algebraic variables is singular by its pattern alone.

    The message names the overdetermined and the underdetermined part of the Dulmage–Mendelsohn decomposition: the
    equations, and the variables, that can be left out without lowering the structural rank.
    """
    names = list(symbols.description.algebraic)
    variables = symbols.stack(*(symbols.free[name] for name in names))
    pattern = ca.DM.ones(ca.sparsify(ca.jacobian(constraints, variables)).sparsity())
    rank = ca.sprank(pattern)
    if rank == len(names):
        return
    equations = []
    undetermined = []
    for index, name in enumerate(names):
        others = [other for other in range(len(names)) if other != index]
        if not rank or ca.sprank(pattern[others, :]) == rank:
            equations.append(f"model.algebraic.{name}")
        if not rank or ca.sprank(pattern[:, others]) == rank:
            undetermined.append(f"'{name}'")
    cause = "this equation holds no algebraic variable"
    if len(equations) > 1:
        cause = f"{' and '.join(equations)} hold fewer algebraic variables than they are equations"
    cause += f", which leaves {' and '.join(undetermined)} undetermined: the index is above 1"
    fix = "Replace a constraint on the states by its time derivative, as often as it takes for the variable to appear."
    raise bad_input(equations[0], cause, fix)
