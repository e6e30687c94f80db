"""Spaced sensors on a line, a circle or a cylinder, against enumeration. The field decays in place: u = f exp(−k t)."""

from itertools import combinations

import numpy as np
import pytest
from models import pde

from fsmcli import Experiment
from fsmcli.errors import InputError


def test_spaced_sensors_agree_with_enumeration(rng):
    is_periodic = rng.random() < 0.8
    shape = [[int(rng.integers(9, 16))], [6, 3]][int(rng.random() < 0.3)]
    nodes = [np.linspace(0, 1, shape[0], endpoint=not is_periodic), *(np.linspace(0, 1, size) for size in shape[1:])]
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(shape))
    shift = rng.uniform(-0.15, 0.15)
    hole = rng.uniform(0, 1)
    count = int(rng.integers(2, 5))
    gap = rng.uniform(0.6, 1.1) / count * len(shape)

    points = points[np.abs(points[:, 0] - hole) > 0.1]
    values = np.exp(np.cos(2 * np.pi * (points[:, 0] - shift))) * (1 + points[:, 1:].sum(axis=1))
    offsets = np.abs(points[:, None] - points)
    if is_periodic:
        offsets[..., 0] = np.minimum(offsets[..., 0], 1 - offsets[..., 0])
    is_apart = np.linalg.norm(offsets, axis=-1) >= gap
    information = {
        chosen: np.sum(values[list(chosen)] ** 2)
        for chosen in combinations(range(len(points)), count)
        if all(is_apart[pair] for pair in combinations(chosen, 2))
    }

    sides = dict.fromkeys(["left", "right"], "periodic" if is_periodic else {"neumann": 0})
    initial = f"exp(cos(2 * pi * (x - {shift})))"
    if len(shape) == 2:
        sides |= {"bottom": {"neumann": 0}, "top": {"neumann": 0}}
        initial += " * (1 + y)"
    place = {"method": "D", "choose": "sensors", "times": [1], "count": count, "min_spacing": {"space": gap}}
    place["exclude"] = f"abs(x - {hole}) <= 0.1"
    experiment = Experiment(pde({"u": "-k * u"}, {"u": sides}, {"u": initial}, {"k": 1}, ["k"], 1, shape, place=place))
    if not information:
        with pytest.raises(InputError, match="min_spacing"):
            experiment.place()
        return
    found = experiment.place().summary["place"]
    chosen = sorted(np.abs(points - list(sensor.values())).sum(axis=1).argmin() for sensor in found["sensors"])
    efficiency = information[tuple(chosen)] / max(information.values())
    assert 0.99 < found["efficiency"] <= efficiency + 1e-6
