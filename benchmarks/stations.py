"""Stations for the 2D problem, scored by the posterior variance of the initial field and by twin inversions.

PySensors gets 2,000 samples of the prior, carried by the same model to the times of reading. It is scored as
it is usually run (QR, with as many SVD modes as stations), and at the best of its QR and TPGR optimisers over
three sizes of basis. Twins use 200 truths drawn from the prior.
"""

import warnings

import numpy as np
import pysensors

from benchmarks.common import CONFIGS, Row
from fsmcli import Experiment
from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup

SPEC, FREE = CONFIGS / "leak_detection.yaml", ["place.exclude=null", "place.min_spacing=null"]
NOISE = 0.01


class Problem:
    def __init__(self, times):
        self.settings = [*FREE, f"place.times={times}"]
        problem = Setup(load(SPEC, self.settings)).start.problem
        forward = problem.model
        control = problem.control
        self.generator = np.random.default_rng(0)
        self.points = forward.outputs.point
        self.root = problem.prior.apply(control, np.eye(len(control)))
        seen = forward.select(forward.outputs.at(times)).linearize(control).apply(self.root)
        self.seen = seen.reshape(len(times), len(self.points), -1)
        self.draws = self.generator.normal(size=(len(control), 200))

    def score(self, stations):
        """The mean posterior variance, and the mean squared error of the twins' estimates."""
        rows = self.seen[:, stations].reshape(-1, len(self.root))
        cross = self.root @ rows.T
        gain = np.linalg.solve(rows @ rows.T + NOISE**2 * np.eye(len(rows)), cross.T).T
        observed = rows @ self.draws + NOISE * np.random.default_rng(1).normal(size=(len(rows), self.draws.shape[1]))
        variance = (np.sum(self.root**2) - np.sum(gain * cross)) / len(self.root)
        return variance, np.mean((gain @ observed - self.root @ self.draws) ** 2)

    def by_fsm(self, count):
        sensors = Experiment(SPEC, [*self.settings, f"place.count={count}"]).place().summary["place"]["sensors"]
        return [np.argmin(np.linalg.norm(self.points - [each["x"], each["y"]], axis=1)) for each in sensors]

    def by_pysensors(self, count):
        samples = np.concatenate(self.seen @ self.generator.normal(size=(len(self.root), 2000)), axis=1).T
        for modes in (count, 2 * count, 4 * count):
            for optimizer in (pysensors.optimizers.QR(), pysensors.optimizers.TPGR(count, noise=NOISE)):
                basis = pysensors.basis.SVD(modes, random_state=0)
                model = pysensors.SSPOR(basis, optimizer, n_sensors=count).fit(samples, quiet=True, seed=0)
                yield model.get_selected_sensors()[:count]


def rows():
    warnings.simplefilter("ignore")
    for times in ([0.1, 0.2, 0.3], [0.25, 0.5]):
        problem = Problem(times)
        inner = np.flatnonzero(np.all((problem.points > 0) & (problem.points < 1), axis=1))
        for count in (10, 30):
            ours, peers = (problem.score(problem.by_fsm(count)), list(map(problem.score, problem.by_pysensors(count))))
            picks = (problem.generator.choice(inner, count, replace=False) for _ in range(21))
            chance, best = np.median(list(map(problem.score, picks)), axis=0), min(peers)
            usual, tuned, luck = (1 - ours[0] / other[0] for other in (peers[0], best, chance))
            measured = f"{tuned:.0%} less variance than PySensors at its best, {usual:.0%} as usually run"
            measured += f", {luck:.0%} less than random"
            check = f"variance {ours[0]:.3g} and {best[0]:.3g}"
            check += f"; twins' squared error {ours[1]:.3g} and {best[1]:.3g}, random {chance[1]:.3g}"
            yield Row(f"{count} stations, read at {times}", measured, "≥ 20%", tuned >= 0.2, check)
