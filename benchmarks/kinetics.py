"""One solve with sensitivities, against AMICI, on Robertson's problem and five published models.

A solve starts from a built model, runs every condition, and gives the predictions of the data with their Jacobian.
Its error is that of the worst column, relative to that column's largest entry (`KineticProblem.column_errors`). At
equal accuracy, each side has its fastest setting that errs by less than 1e-6. That is a choice of rtol and atol, and
for AMICI also of the linear solver and the corrector of the sensitivities. Each side uses one thread.
"""

from dataclasses import dataclass
from functools import partial
from itertools import count, product
from statistics import geometric_mean
from time import perf_counter

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.collocation import references
from benchmarks.common import Row, against, require, seconds
from benchmarks.kinetic_problems import NAMES, problems
from benchmarks.with_amici import Amici
from benchmarks.with_fsm import Fsm

ERROR = 1e-6
TOLERANCES = (10.0 ** -np.arange(4, 14.1, 0.5)).tolist()
ABSOLUTE_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-16)
# A setting is timed for about so many seconds.
TRIAL_SECONDS = 0.1
FINAL_SECONDS = 2.0
_CALLS = count(1)


@dataclass(frozen=True)
class Setting:
    """One side at one setting."""

    description: str
    error: float
    simulate: object
    control: np.ndarray

    def time(self, budget):
        """The least time of a solve. Each has a new control, so that nothing is remembered."""
        times = []
        deadline = perf_counter() + budget
        while not times or perf_counter() < deadline:
            control = self.control * (1 + 1e-15 * next(_CALLS))
            start = perf_counter()
            self.simulate(control)
            times.append(perf_counter() - start)
        return min(times)


def of_fsm(reference, **solver):
    ours = Fsm(reference.problem.path, **solver)
    description = ", ".join(f"{key} {value:.1g}" for key, value in solver.items())
    return Setting(description, reference.error(ours.solution(reference.control)), ours.simulate, reference.control)


def of_amici(reference, peer, *options):
    solver = peer.solver(*options)
    description = ", ".join(format(option, ".1g" if isinstance(option, float) else "") for option in options)
    error = reference.error(peer.solution(solver, reference.control))
    return Setting(description, error, partial(peer.simulate, solver), reference.control)


def loosest(at_tolerance):
    """The first rtol that is accurate enough, and its setting; or None."""
    for rtol in TOLERANCES:
        setting = at_tolerance(rtol)
        if setting.error < ERROR:
            return rtol, setting
        if setting.error == np.inf and rtol < 1e-8:
            break
    return None


def quickest(settings):
    """They take turns, so that a busy moment on the host does not decide."""
    times = [[setting.time(TRIAL_SECONDS / 3) for setting in settings] for _ in range(3)]
    return settings[np.argmin(np.min(times, axis=0))]


def fastest_of_fsm(reference):
    """The best of our own absolute tolerances and of those that AMICI is tried with."""
    choices = [{}, *({"atol": atol} for atol in ABSOLUTE_TOLERANCES)]
    found = [loosest(lambda rtol, rest=rest: of_fsm(reference, rtol=rtol, **rest)) for rest in choices]
    accurate = [setting for _, setting in filter(None, found)]
    require(accurate, f"fsm does not reach {ERROR:g} on {reference.problem.name}")
    return quickest(accurate)


def fastest_of_amici(reference, peer):
    """The best atol for each corrector, and then the better linear solver."""
    candidates = []
    for atol, corrector in product(ABSOLUTE_TOLERANCES, ("simultaneous", "staggered")):
        options = (atol, "KLU", corrector)
        if found := loosest(lambda rtol, rest=options: of_amici(reference, peer, rtol, *rest)):
            rtol, setting = found
            candidates += [setting, of_amici(reference, peer, rtol, atol, "dense", corrector)]
    accurate = [setting for setting in candidates if setting.error < ERROR]
    require(accurate, f"AMICI does not reach {ERROR:g} on {reference.problem.name}")
    return quickest(accurate)


def race(ours, theirs):
    """The time of each. They take turns, so that both meet the same load on the host."""
    times = [[side.time(FINAL_SECONDS / 4) for side in (ours, theirs)] for _ in range(4)]
    return np.min(times, axis=0)


def at_equal_accuracy(reference, peer):
    name = reference.problem.name
    ours = fastest_of_fsm(reference)
    theirs = fastest_of_amici(reference, peer)
    our_time, their_time = race(ours, theirs)
    check = f"errors {ours.error:.0e} ({ours.description}) and {theirs.error:.0e} ({theirs.description})"
    return their_time / our_time, against(f"{name}, equal accuracy", our_time, their_time, "AMICI", 5, check)


def at_defaults(reference, peer):
    work = f"{reference.problem.name}, defaults"
    ours = of_fsm(reference)
    theirs = of_amici(reference, peer)
    require(np.isfinite(ours.error), f"fsm fails on {work}")
    our_time, their_time = race(ours, theirs)
    if theirs.error == np.inf:
        measured = f"{seconds(our_time)}; AMICI gives up after {seconds(their_time)}"
        return Row(work, measured, "≥ 1×", our_time <= their_time, f"error {ours.error:.0e}")
    return against(work, our_time, their_time, "AMICI", 1, f"errors {ours.error:.0e} and {theirs.error:.0e}")


def rows():
    ratios = []
    for problem in problems(NAMES):
        (reference,) = references(problem, problem.nominal[None])
        require(reference and reference.resolved.all(), f"the reference of {problem.name} has not converged")
        peer = Amici(problem)
        with threadpool_limits(1):
            ratio, row = at_equal_accuracy(reference, peer)
            ratios.append(ratio)
            yield row
            yield at_defaults(reference, peer)
    if len(ratios) == len(NAMES):
        mean = geometric_mean(ratios)
        yield Row("equal accuracy, geometric mean", f"{mean:.1f}× AMICI", "≥ 10×", mean >= 10)
