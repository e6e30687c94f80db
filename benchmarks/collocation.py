"""References for the kinetic problems, by Radau IIA collocation, which none of the contenders uses.

SymPy differentiates the spec's expressions. The sensitivities are the exact derivative of each step, so no absolute
tolerance hides a faint one. A run of the state alone by LSODA suggests the mesh, which is then halved until two
solutions agree. Their difference is kept as the reference's own error.
"""

import hashlib
import re
import warnings

import numpy as np
import sympy
from numpy.polynomial import Legendre
from scipy.integrate import LSODA, OdeSolution
from scipy.linalg import lu_factor, lu_solve

from benchmarks.kinetic_problems import Reference, kept_folder

STAGES = 6
AGREEMENT = 3e-8
MOST_HALVINGS = 3
# A step of the first mesh spans this many of LSODA's.
STRIDE = 20
PILOT_STEPS = 50_000
NEWTON_STEPS = 8
FUNCTIONS = {"exp": sympy.exp, "ln": sympy.log}


def _tableau():
    """The nodes c, and the integrals A of their Lagrange polynomials."""
    basis = [Legendre.basis(degree, domain=[0, 1]) for degree in range(STAGES + 1)]
    nodes = (basis[-1] - basis[-2]).roots()
    nodes[-1] = 1
    values = np.array([polynomial(nodes) for polynomial in basis[:-1]])
    integrals = np.array([polynomial.integ(lbnd=0)(nodes) for polynomial in basis[:-1]])
    return nodes, np.linalg.solve(values, integrals).T


NODES, WEIGHTS = _tableau()


class NoSolutionError(ArithmeticError):
    """The solution blows up, or is out of this method's reach."""


class _Differentiated:
    """Expressions of (t, state, parameters), with their derivatives by the state and then by the unknowns."""

    def __init__(self, expressions, arguments, variables):
        entries = [
            (row * len(variables) + column, expression.diff(variable))
            for row, expression in enumerate(expressions)
            for column, variable in enumerate(variables)
            if expression.has(variable)
        ]
        self._shape = (len(expressions), len(variables))
        self._places = np.array([place for place, _ in entries], dtype=int)
        self.values = sympy.lambdify(arguments, expressions, "math", cse=True)
        self._slopes = sympy.lambdify(arguments, [slope for _, slope in entries], "math", cse=True)

    def slopes(self, *arguments):
        matrix = np.zeros(self._shape)
        matrix.flat[self._places] = self._slopes(*arguments)
        return matrix


class Collocation:
    """The 6-stage Radau IIA method, of order 11 (Hairer and Wanner, Solving Ordinary Differential Equations II)."""

    def __init__(self, problem):
        self.problem = problem
        model = problem.model
        self._size = len(model["equations"])
        self._symbols = {name: sympy.Symbol(name) for name in ["t", *model["equations"], *model["parameters"]]}
        states = [self._symbols[name] for name in model["equations"]]
        arguments = [self._symbols["t"], states, [self._symbols[name] for name in model["parameters"]]]
        variables = states + [self._symbols[name] for name in problem.unknowns]
        self._rates, self._initial, self._outputs = (
            _Differentiated([self._parse(text) for text in texts], arguments, variables)
            for texts in (model["equations"].values(), map(model["initial"].get, model["equations"]), problem.formulas)
        )

    def reference(self, control):
        problem = self.problem
        known = problem.model["parameters"] | dict(zip(problem.unknowns, control.tolist(), strict=True))
        parameters = [list((known | run.parameters).values()) for run in problem.runs]
        runs = [(run.times, values) for run, values in zip(problem.runs, parameters, strict=True)]
        pilots = [self._pilot(*run) for run in runs]

        def solve(halvings):
            return problem.gather(self._run(*run, pilot, halvings) for run, pilot in zip(runs, pilots, strict=True))

        fine = solve(0)
        errors = np.inf
        for halvings in range(1, 1 + MOST_HALVINGS):
            coarse = fine
            earlier = errors
            fine = solve(halvings)
            errors = problem.column_errors(coarse, fine, control)
            is_round_off = errors > earlier / 8
            if np.all((errors < AGREEMENT) | is_round_off):
                break
        return Reference(problem, control, fine, errors)

    def _parse(self, text):
        text = str(text)
        defines = self.problem.model.get("define", {})
        names = {name: self._parse(defines[name]) for name in re.findall(r"\w+", text) if name in defines}
        return sympy.sympify(text, self._symbols | FUNCTIONS | names)

    def _pilot(self, times, parameters):
        """The state as a function of time, to a few digits."""
        solver = LSODA(
            lambda t, state: self._rates.values(t, state.tolist(), parameters),
            0,
            self._initial.values(0, [0] * self._size, parameters),
            times[-1],
            rtol=1e-8,
            atol=1e-20,
            jac=lambda t, state: self._rates.slopes(t, state.tolist(), parameters)[:, : self._size],
        )
        mesh = [0]
        pieces = []
        while solver.status == "running" and len(mesh) < PILOT_STEPS and not solver.step():
            if solver.t > mesh[-1]:
                mesh.append(solver.t)
                pieces.append(solver.dense_output())
            elif times[-1] > 0:
                raise NoSolutionError
        if solver.status != "finished":
            raise NoSolutionError
        return OdeSolution(mesh, pieces)

    def _run(self, times, parameters, pilot, halvings):
        """(times, formulas, 1 + p)."""
        size = self._size
        # Where the state is at rest its sensitivities may not be, so the mesh is also graded towards the start.
        graded = times[-1] * np.geomspace(1e-8, 1, 9)
        mesh = np.unique(np.concatenate([pilot.ts[::STRIDE], graded, times]))
        mesh = np.interp(np.arange(0, len(mesh) - 1 + 0.5**halvings, 0.5**halvings), np.arange(len(mesh)), mesh)
        stage_times = mesh[:-1, None] + np.diff(mesh)[:, None] * NODES
        guesses = pilot(stage_times.ravel()).T.reshape(-1, STAGES, size)
        start = (0, [0] * size, parameters)
        values = np.column_stack([self._initial.values(*start), self._initial.slopes(*start)[:, size:]])
        outputs = [self._read(0, values, parameters)] if times[0] == 0 else []
        for end, step, stages, guess in zip(mesh[1:], np.diff(mesh), stage_times, guesses, strict=True):
            values = self._step(stages.tolist(), step, values, guess, parameters)
            if end in times:
                outputs.append(self._read(end, values, parameters))
        return np.array(outputs)

    def _step(self, times, step, values, stages, parameters):
        """Newton's method for the stages. `values` is the state and its derivatives, (n, 1 + p)."""
        size = self._size
        weights = step * WEIGHTS
        for iteration in range(NEWTON_STEPS):
            points = [(time, state, parameters) for time, state in zip(times, stages.tolist(), strict=True)]
            rates = np.array([self._rates.values(*point) for point in points])
            slopes = np.array([self._rates.slopes(*point) for point in points])
            blocks = weights[:, None, :, None] * slopes[:, :, :size].transpose(1, 0, 2)
            factors = lu_factor(np.eye(stages.size) - blocks.reshape(stages.size, -1), check_finite=False)
            residual = values[:, 0] + weights @ rates - stages
            correction = lu_solve(factors, residual.ravel(), check_finite=False).reshape(stages.shape)
            stages = stages + correction
            if iteration and np.all(np.abs(correction) <= 3e-10 * np.abs(stages).max(axis=0) + 1e-30):
                break
        sources = values[:, 1:] + np.tensordot(weights, slopes[:, :, size:], 1)
        derivatives = lu_solve(factors, sources.reshape(stages.size, -1), check_finite=False)
        return np.column_stack([stages[-1], derivatives[-size:]])

    def _read(self, time, values, parameters):
        point = (time, values[:, 0].tolist(), parameters)
        slopes = self._outputs.slopes(*point)
        derivatives = slopes[:, : self._size] @ values[:, 1:] + slopes[:, self._size :]
        return np.column_stack([self._outputs.values(*point), derivatives])


def references(problem, controls):
    """The reference at each control, or None where there is no solution. They are slow, so they are kept on disk."""
    digest = hashlib.sha256(problem.path.read_bytes() + problem.time.tobytes() + controls.tobytes()).hexdigest()
    path = kept_folder() / f"{problem.name}-{len(controls)}-{digest[:8]}.npz"
    if not path.exists():
        method = Collocation(problem)
        solutions = np.full((len(controls), len(problem.time), 1 + len(problem.unknowns)), np.nan)
        errors = solutions[:, 0].copy()
        for index, control in enumerate(controls):
            try:
                with warnings.catch_warnings(action="ignore"):
                    reference = method.reference(control)
            except (ArithmeticError, ValueError):
                continue
            solutions[index] = reference.solution
            errors[index] = reference.own_errors
        np.savez_compressed(path, controls=controls, solutions=solutions, errors=errors)
    with np.load(path) as kept:
        found = [Reference(problem, *row) for row in zip(controls, kept["solutions"], kept["errors"], strict=True)]
    return [reference if reference.resolved[0] else None for reference in found]
