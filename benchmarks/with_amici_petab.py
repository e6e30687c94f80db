"""A PEtab problem in AMICI, through AMICI's own importer. Each condition carries only the parameters that it has."""

import logging

import amici.sim.sundials as sundials
import numpy as np
import petab.v1 as petab
from amici.importers.petab.v1 import import_petab_problem
from amici.sim.sundials.petab.v1 import create_edatas, fill_in_parameters
from amici.sim.sundials.petab.v1._parameter_mapping import create_parameter_mapping

from benchmarks.kinetic_problems import kept_folder
from benchmarks.with_amici import solver_of

logging.disable()


class AmiciPetab:
    """The compiled model, and an `ExpData` for each condition at the nominal parameters."""

    def __init__(self, path):
        self.problem = problem = petab.Problem.from_yaml(path)
        self.model = import_petab_problem(problem, kept_folder() / path.stem, model_name=path.stem, verbose=False)
        self.conditions = problem.get_simulation_conditions_from_measurement_df()
        self.mappings = create_parameter_mapping(problem, self.conditions, False, self.model)
        self.experiments = create_edatas(self.model, problem, self.conditions)
        nominal = dict(zip(problem.x_ids, problem.x_nominal, strict=True))
        fill_in_parameters(self.experiments, nominal, False, self.mappings, self.model, warn_unused=False)

    def solver(self, *options):
        return solver_of(self.model, *options)

    def simulate(self, solver):
        """All that is timed. It leaves out the mapping of the parameters and the sum over the conditions."""
        return sundials.run_simulations(self.model, solver, self.experiments)

    def solution(self, solver, unknowns):
        """The log-likelihood, and ∂ log(prediction) / ∂ log(unknown) of each measurement; or None if AMICI fails."""
        results = self.simulate(solver)
        if any(result.status != sundials.AMICI_SUCCESS for result in results):
            return None
        table = self.problem.measurement_df
        observables = list(self.model.get_observable_ids())
        parameters = list(self.model.get_free_parameter_ids())
        jacobian = np.zeros((len(table), len(unknowns)))
        runs = zip(self.conditions.simulationConditionId, self.experiments, self.mappings, results, strict=True)
        for condition, experiment, mapping, result in runs:
            rows = np.flatnonzero(table.simulationConditionId == condition)
            times = np.searchsorted(result.ts, table.time.to_numpy()[rows])
            outputs = [observables.index(name) for name in table.observableId.to_numpy()[rows]]
            for position, index in enumerate(experiment.plist):
                name = mapping.map_sim_var[parameters[index]]
                if name in unknowns:
                    to_log = {"lin": experiment.free_parameters[index], "log": 1, "log10": 1 / np.log(10)}
                    slopes = result.sy[times, position, outputs] / result.y[times, outputs]
                    jacobian[rows, unknowns.index(name)] += (
                        slopes * to_log[mapping.scale_map_sim_var[parameters[index]]]
                    )
        return sum(result.llh for result in results), jacobian
