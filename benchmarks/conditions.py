"""Many conditions: the likelihood of Bachmann's problem with its Jacobian, against AMICI, and fits of many subjects.

Bachmann's problem has 113 unknowns and 36 conditions. Each side imports its PEtab files, and uses one thread. Ours
gives the cost, its gradient and the whitened Jacobian, with the rows of the unknown noise. AMICI's time is that of its
own loop over the conditions, with forward sensitivities. The error is that of the worst column of the Jacobian,
relative to that column's largest entry. At equal accuracy each side has its loosest rtol that errs by less than 1e-6,
and AMICI also its fastest atol, linear solver and corrector.
"""

import os
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import yaml

from benchmarks.common import Row, against, fastest, fsm, process, require, seconds
from benchmarks.kinetics import Setting, loosest, quickest, race
from benchmarks.with_amici_petab import AmiciPetab
from fsmcli import machine
from fsmcli.inversion.objective import Objective
from fsmcli.spec.load import load
from fsmcli.stages.pipeline import Pipeline
from fsmcli.stages.setup import Setup

BACHMANN = "Bachmann_MSB2011"
# A column below this share of the largest is measured against that level.
FAINTEST = 1e-6
SUBJECTS = (10, 100, 1000)
SAMPLING_TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


class Likelihood:
    """The objective of an imported problem. `settings` are those of `--set`."""

    def __init__(self, spec, *settings):
        setup = Setup(load(spec, settings))
        problem = setup.start.problem
        self.control = setup.controls.background
        self.labels = list(setup.controls.labels)
        self.data = setup.observations
        self.objective = Objective(problem, problem.select(self.data.readings)).with_data(self.data)

    def evaluate(self, control):
        """All that is timed."""
        point = self.objective.at(self.objective.prior.to_whitened(control))
        return point, point.cost, point.gradient, point.jacobian.matrix

    def solution(self):
        """The log-likelihood, and ∂ log(prediction) / ∂ log(unknown) of each measurement."""
        linearization = self.evaluate(self.control)[0].linearization
        model = self.objective.problem.model
        channel = self.data.readings.channel
        means = slice(len(channel))  # The rows of the noise follow.
        slopes = np.where(model.logs[channel], model.log_units[channel], 1 / linearization.untransformed[means])
        jacobian = linearization.matrix()[means] * slopes[:, None] * self.control
        return self.data.log_likelihood(model, linearization), jacobian


def error_of(solution, reference):
    if solution is None:
        return np.inf
    sizes = np.abs(reference[1]).max(axis=0)
    return np.max(np.abs(solution[1] - reference[1]) / np.maximum(sizes, FAINTEST * sizes.max()))


def bachmann(folder):
    path = Path(os.environ["FSM_REFERENCE_DATA"]) / "petab" / "problems" / BACHMANN / f"{BACHMANN}.yaml"
    spec = folder / "bachmann.yaml"
    process("-m", "fsmcli", "import", path, "-o", spec)
    peer = AmiciPetab(path)
    precise = Likelihood(spec, "solver.rtol=1e-13")
    reference = precise.solution()
    their_reference = peer.solution(peer.solver(1e-12, 1e-14), precise.labels)
    require(abs(their_reference[0] - reference[0]) < 1e-5, "Bachmann's log-likelihood")
    require(error_of(their_reference, reference) < 1e-6, "Bachmann's Jacobian")

    def ours(rtol=None):
        likelihood = Likelihood(spec, *([f"solver.rtol={rtol}"] if rtol else []))
        error = error_of(likelihood.solution(), reference)
        return Setting(f"rtol {rtol:.1g}" if rtol else "", error, likelihood.evaluate, likelihood.control)

    def theirs(*options):
        solver = peer.solver(*options)
        error = error_of(peer.solution(solver, precise.labels), their_reference)
        description = ", ".join(format(option, ".1g" if isinstance(option, float) else "") for option in options)
        return Setting(description, error, lambda _: peer.simulate(solver), precise.control)

    candidates = []
    for options in product((1e-12, 1e-16), ["KLU"], ["simultaneous", "staggered"]):
        if found := loosest(lambda rtol, rest=options: theirs(rtol, *rest)):
            candidates += [found[1], theirs(found[0], options[0], "dense", options[2])]
    pairs = {"equal accuracy": (loosest(ours)[1], quickest(candidates)), "defaults": (ours(), theirs())}
    for title, (own, other) in pairs.items():
        with machine.limit_threads(1):
            our_time, their_time = race(own, other)
        check = f"errors {own.error:.0e} ({own.description}) and {other.error:.0e} ({other.description})"
        yield against(f"Bachmann, {title}", our_time, their_time, "AMICI", 5, check.replace(" ()", ""))
    at_defaults = pairs["defaults"][0]
    yield Row("Bachmann, defaults, on all cores", seconds(at_defaults.time(1.0)))


def write_subjects(folder, count):
    """Oral doses in one compartment. Each subject has its own two rates, and all share the volume, 0.5."""
    generator = np.random.default_rng(0)
    rows = ["condition,t,C,dose"]
    for subject in range(count):
        ka, k = np.array([1.5, 0.1]) * np.exp(0.3 * generator.standard_normal(2))
        dose = generator.uniform(3, 6)
        exact = dose / 0.5 * ka / (ka - k) * (np.exp(-k * SAMPLING_TIMES) - np.exp(-ka * SAMPLING_TIMES))
        values = exact + 0.1 * generator.standard_normal(len(exact))
        rows += [f"s{subject},{time},{value},{dose}" for time, value in zip(SAMPLING_TIMES, values, strict=True)]
    (folder / f"{count}.csv").write_text("\n".join(rows))
    own = {"scale": "log", "per": "condition"}
    spec = {
        "model": {
            "equations": {"A": "-ka * A", "C": "ka * A / V - k * C"},
            "initial": {"A": "dose", "C": 0},
            "parameters": {"ka": 1, "k": 0.15, "V": 0.4, "dose": 1},
        },
        "unknowns": {"ka": own, "k": dict(own), "V": {"scale": "log"}},
        "time": {"end": 24, "step": 0.25},
        "observe": {"C": {"noise": {"sd": 0.1}}},
        "data": {"file": f"{count}.csv", "conditions": ["dose"]},
    }
    path = folder / f"{count}.yaml"
    path.write_text(yaml.safe_dump(spec))
    return path


def estimate_of(path):
    return Pipeline(Setup(load(path))).fitted.estimate


def subjects(folder):
    times = {"from the spec to the estimates": [], "the whole of fsm invert": []}
    for count in SUBJECTS:
        path = write_subjects(folder, count)
        elapsed, estimate = fastest(partial(estimate_of, path))
        require(estimate.converged and abs(estimate.control[0] - 0.5) < 0.01, f"the volume from {count} subjects")
        times["from the spec to the estimates"].append(elapsed)
        times["the whole of fsm invert"].append(fsm("invert", path, repeats=2).seconds)
    for work, measured in times.items():
        for position in range(1, len(SUBJECTS)):
            ratio = measured[position] / measured[position - 1]
            title = f"{SUBJECTS[position]:,} subjects against {SUBJECTS[position - 1]}, {work}"
            figures = f"{ratio:.1f}×: {seconds(measured[position])} against {seconds(measured[position - 1])}"
            yield Row(title, figures, "≤ about 10×", ratio <= 12)


def rows():
    with tempfile.TemporaryDirectory() as folder:
        yield from bachmann(Path(folder))
        yield from subjects(Path(folder))
