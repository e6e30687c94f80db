"""20 starts of a fit, against pyPESTO with fides and AMICI, each in one process and at its defaults.

Both minimise half of χ² in the logarithms of the unknowns, within the same bounds and from the very same starts: ours,
which are drawn evenly in those logarithms. The first guess is drawn too, since the spec's own is the optimum. Our time
is all of `Experiment.invert()`, with the building of the model, and pyPESTO's is `minimize` on a compiled model.
"""

import json

import numpy as np
import pypesto
import pypesto.optimize
from amici.sim.sundials import ParameterScaling, parameter_scaling_from_int_vector
from threadpoolctl import threadpool_limits

from benchmarks.common import Row, against, fastest, require
from benchmarks.kinetic_problems import problems
from benchmarks.with_amici import Amici
from fsmcli import Experiment

STARTS = 20
SEEDS = (0, 1, 2)
LEAST_COSTS = {"Boehm": 23.98825, "Bruno": 32.55571}
"""The least half χ² that is known."""
# A start within this of the least cost has reached the best optimum.
SAME_COST = 0.01


def by_fsm(problem, seed):
    """The time, the starts and their estimates."""
    guess = problem.random_points(len(SEEDS))[seed]
    parameters = problem.model["parameters"] | dict(zip(problem.unknowns, guess.tolist(), strict=True))
    settings = [f"model.parameters={json.dumps(parameters)}", f"invert.starts={STARTS}", f"seed={seed}"]
    took, result = fastest(lambda: Experiment(problem.path, settings, jobs=1).invert(), 1)
    return took, result["invert/start_guess"], result["invert/start_estimate"]


class Pypesto:
    """The problem in pyPESTO. Its variables are the decimal logarithms of the unknowns, in AMICI's order."""

    def __init__(self, problem):
        peer = Amici(problem)
        self._order = peer.unknowns
        scales = [ParameterScaling.log10] * len(problem.unknowns)
        peer.model.set_parameter_scale(parameter_scaling_from_int_vector(scales))
        for run, experiment in zip(problem.runs, peer.experiments, strict=True):
            tables = np.full((2, len(run.times), len(problem.formulas)), np.nan)
            tables[:, run.time_of_row, run.formula_of_row] = problem.value[run.rows], problem.sd[run.rows]
            require(np.isfinite(tables[0]).sum() == len(run.rows), f"{problem.name} has repeated readings")
            experiment.set_measurements(tables[0].ravel())
            experiment.set_noise_scales(tables[1].ravel())
        self._objective = pypesto.AmiciObjective(peer.model, peer.solver(), peer.experiments)
        self._bounds = self._variables(problem.bounds)
        self._normaliser = np.log(2 * np.pi * problem.sd**2).sum() / 2

    def cost(self, control):
        """Half of χ²."""
        if np.isnan(control).any():
            return np.inf
        return self._objective(self._variables(control)) - self._normaliser

    def fit(self, starts):
        """The time, and the cost at which each start ends."""
        problem = pypesto.Problem(self._objective, *self._bounds, x_guesses=self._variables(starts))
        optimizer = pypesto.optimize.FidesOptimizer(verbose=0)
        took, result = fastest(
            lambda: pypesto.optimize.minimize(problem, optimizer, len(starts), progress_bar=False), 1
        )
        return took, np.array(result.optimize_result.fval) - self._normaliser

    def _variables(self, controls):
        return np.log10(controls[..., self._order])


def rows():
    for problem in problems(LEAST_COSTS):
        least = LEAST_COSTS[problem.name]
        peer = Pypesto(problem)
        require(abs(peer.cost(problem.nominal) - least) < SAME_COST, f"pyPESTO's objective of {problem.name} differs")
        Experiment(problem.path, jobs=1).invert()  # This loads our libraries, as pyPESTO's have been.
        times = []
        costs = []
        with threadpool_limits(1):
            for seed in SEEDS:
                our_time, starts, estimates = by_fsm(problem, seed)
                their_time, their_costs = peer.fit(starts)
                times.append([our_time, their_time])
                costs.append([[peer.cost(estimate) for estimate in estimates], their_costs])
        yield against(problem.name, *np.mean(times, axis=0), "pyPESTO", 3, f"the mean of {len(SEEDS)} sets of starts")
        ours, theirs = (np.array(costs) < least + SAME_COST).sum(axis=(0, 2))
        measured = f"{ours} against {theirs}, of {STARTS * len(SEEDS)}"
        check = "least costs {:.5f} and {:.5f}, both by AMICI".format(*np.nanmin(costs, axis=(0, 2)))
        yield Row(f"{problem.name}, starts at the best optimum", measured, "as many", ours >= theirs, check)
