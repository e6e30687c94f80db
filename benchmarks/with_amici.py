"""A kinetic problem in AMICI. As a program it goes from the spec to the first result, for `first_result` to time.

The spec becomes SBML with the same expressions. Known parameters are compiled in, unless a condition sets them. Each
different observable is computed once, and each time once, however many rows of the data repeat them.
"""

import logging
import re
import sys

import amici
import amici.sim.sundials as sundials
import libsbml
import numpy as np

from benchmarks.kinetic_problems import KineticProblem, kept_folder

logging.disable()  # AMICI logs each failed solve, and fides each step.


def _math(expression):
    return libsbml.parseL3Formula(re.sub(r"\bt\b", "time", str(expression)).replace("**", "^"))


def _sbml(problem):
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    model.setId(problem.name)

    def declare(name, value, constant):
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setValue(float(value))
        parameter.setConstant(constant)

    def define(rule, name, expression):
        declare(name, 0, constant=False)
        rule.setVariable(name)
        rule.setMath(_math(expression))

    for name, value in problem.model["parameters"].items():
        declare(name, value, constant=True)
    for name, expression in problem.model.get("define", {}).items():
        define(model.createAssignmentRule(), name, expression)
    for name, expression in problem.model["equations"].items():
        define(model.createRateRule(), name, expression)
        assignment = model.createInitialAssignment()
        assignment.setSymbol(name)
        assignment.setMath(_math(problem.model["initial"][name]))
    return libsbml.writeSBMLToString(document)


def _compiled(problem):
    folder = kept_folder() / problem.name
    if not any(folder.glob(f"{problem.name}/_{problem.name}.*")):
        from amici.importers.sbml import SbmlImporter
        from amici.importers.utils import MeasurementChannel

        varied = problem.unknowns + problem.conditions
        channels = [
            MeasurementChannel(f"reading{index}", formula=formula.replace("^", "**"))
            for index, formula in enumerate(problem.formulas)
        ]
        SbmlImporter(_sbml(problem), from_file=False).sbml2amici(
            problem.name,
            folder,
            fixed_parameters=problem.conditions,
            observation_model=channels,
            hardcode_symbols=[name for name in problem.model["parameters"] if name not in varied],
        )
    return amici.import_model_module(problem.name, folder).get_model()


def solver_of(model, rtol=None, atol=None, linear_solver="KLU", corrector="simultaneous"):
    """With no options, AMICI's defaults."""
    solver = model.create_solver()
    solver.set_sensitivity_order(sundials.SensitivityOrder.first)
    solver.set_sensitivity_method(sundials.SensitivityMethod.forward)
    solver.set_return_data_reporting_mode(sundials.RDataReporting.residuals)
    solver.set_linear_solver(getattr(sundials.LinearSolver, linear_solver))
    solver.set_internal_sensitivity_method(getattr(sundials.InternalSensitivityMethod, corrector))
    if rtol:
        solver.set_relative_tolerance(rtol)
        solver.set_absolute_tolerance(atol)
    return solver


class Amici:
    """The compiled model, and an `ExpData` for each condition."""

    def __init__(self, problem):
        self.problem = problem
        self.model = _compiled(problem)
        names = list(self.model.get_free_parameter_ids())
        self.columns = [names.index(name) for name in problem.unknowns]
        """Where AMICI has each unknown."""
        self.unknowns = np.argsort(self.columns)
        """The unknown in each of AMICI's places."""
        self.experiments = [self._experiment(run) for run in problem.runs]

    def solver(self, *options):
        return solver_of(self.model, *options)

    def simulate(self, solver, control):
        """All that is timed: AMICI's own loop over the conditions. The results stay in its C++ objects."""
        self.model.set_free_parameters(control[self.unknowns].tolist())
        return sundials.run_simulations(self.model, solver, self.experiments)

    def solution(self, solver, control):
        """None if AMICI fails."""
        results = self.simulate(solver, control)
        if any(result.status != sundials.AMICI_SUCCESS for result in results):
            return None
        return self.problem.gather(
            np.dstack([result.y, result.sy[:, self.columns].transpose(0, 2, 1)]) for result in results
        )

    def _experiment(self, run):
        experiment = sundials.ExpData(self.model.get())
        experiment.set_timepoints(run.times)
        experiment.fixed_parameters = [run.parameters[name] for name in self.model.get_fixed_parameter_ids()]
        return experiment


if __name__ == "__main__":
    peer = Amici(KineticProblem(sys.argv[1]))
    # At its default atol, AMICI runs out of steps on Lucarelli.
    np.save(sys.argv[2], peer.solution(peer.solver(1e-8, 1e-12), peer.problem.nominal))
