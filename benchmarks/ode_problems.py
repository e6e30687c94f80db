"""Three ODEs, each as a spec and as the hand-written system of states and sensitivities that peers need."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Problem:
    name: str
    equations: dict
    initial: dict
    parameters: dict
    unknowns: list
    times: np.ndarray
    written_out: Callable
    """(z, t) → z', where z is x and then F = ∂x/∂c row by row."""
    jacobian: Callable | None = None
    """Of `written_out`, for a stiff problem."""

    @property
    def spec(self):
        model = {"equations": self.equations, "initial": self.initial, "parameters": self.parameters}
        end = float(self.times[-1])
        return {"model": model, "unknowns": self.unknowns, "time": {"end": end, "step": end / len(self.times)}}

    @property
    def start(self):
        seeds = [[float(state == unknown) for unknown in self.unknowns] for state in self.initial]
        return np.concatenate([list(self.initial.values()), np.ravel(seeds)])


def _lotka_volterra(z, t, a=0.55, b=0.028, c=0.84, d=0.026):
    # Plain floats: at this size they beat NumPy several times over.
    x, y, x1, x2, x3, x4, x5, x6, y1, y2, y3, y4, y5, y6 = z.tolist()
    p, q, r, s, xy = a - b * y, -b * x, d * y, d * x - c, x * y
    return (
        *(p * x, s * y),
        *(
            p * x1 + q * y1,
            p * x2 + q * y2,
            p * x3 + q * y3 + x,
            p * x4 + q * y4 - xy,
            p * x5 + q * y5,
            p * x6 + q * y6,
        ),
        *(
            r * x1 + s * y1,
            r * x2 + s * y2,
            r * x3 + s * y3,
            r * x4 + s * y4,
            r * x5 + s * y5 - y,
            r * x6 + s * y6 + xy,
        ),
    )


def _robertson(z, t, k1=0.04, k2=3e7, k3=1e4):
    a, b, c, a1, a2, a3, b1, b2, b3, c1, c2, c3 = z.tolist()
    p, q, r = k3 * c, k3 * b, 2 * k2 * b
    u, u1, u2, u3 = (
        q * c - k1 * a,
        p * b1 + q * c1 - k1 * a1 - a,
        p * b2 + q * c2 - k1 * a2,
        p * b3 + q * c3 - k1 * a3 + b * c,
    )
    w, w1, w2, w3 = k2 * b * b, r * b1, r * b2 + b * b, r * b3
    return u, -u - w, w, u1, u2, u3, -u1 - w1, -u2 - w2, -u3 - w3, w1, w2, w3


def _robertson_jacobian(z, t, k1=0.04, k2=3e7, k3=1e4):
    """The diagonal blocks, which is all that the Newton iteration needs."""
    _, b, c = z[:3].tolist()
    block = np.array([[-k1, k3 * c, k3 * b], [k1, -k3 * c - 2 * k2 * b, -k3 * b], [0, 2 * k2 * b, 0]])
    matrix = np.zeros((12, 12))
    matrix[:3, :3] = matrix[3::3, 3::3] = matrix[4::3, 4::3] = matrix[5::3, 5::3] = block
    return matrix


UNITS = 40
_NODES = np.arange(UNITS)
_NEXT, _LAST, _BEFORE = (_NODES + 1) % UNITS, _NODES - 1, _NODES - 2
_MATRIX = -np.eye(UNITS)


def _lorenz96(z, t, forcing=8.0):
    x, rates = z[:UNITS], np.empty_like(z)
    last, gap = x[_LAST], x[_NEXT] - x[_BEFORE]
    _MATRIX[_NODES, _NEXT], _MATRIX[_NODES, _BEFORE], _MATRIX[_NODES, _LAST] = last, -last, gap
    rates[:UNITS] = gap * last - x + forcing
    np.dot(_MATRIX, z[UNITS:].reshape(UNITS, -1), out=rates[UNITS:].reshape(UNITS, -1))
    rates[2 * UNITS :: UNITS + 1] += 1
    return rates


_RING = [f"x{i}" for i in range(UNITS)]

PROBLEMS = (
    Problem(
        "Lotka–Volterra",
        {"x": "(a - b * y) * x", "y": "(d * x - c) * y"},
        {"x": 30.0, "y": 4.0},
        {"a": 0.55, "b": 0.028, "c": 0.84, "d": 0.026},
        ["x", "y", "a", "b", "c", "d"],
        np.linspace(1, 20, 20),
        _lotka_volterra,
    ),
    Problem(
        "Robertson",
        {"a": "k3 * b * c - k1 * a", "b": "k1 * a - k3 * b * c - k2 * b**2", "c": "k2 * b**2"},
        {"a": 1.0, "b": 0.0, "c": 0.0},
        {"k1": 0.04, "k2": 3e7, "k3": 1e4},
        ["k1", "k2", "k3"],
        np.linspace(200, 4000, 20),
        _robertson,
        _robertson_jacobian,
    ),
    Problem(
        "Lorenz-96",
        {x: f"({_RING[_NEXT[i]]} - {_RING[i - 2]}) * {_RING[i - 1]} - {x} + F" for i, x in enumerate(_RING)},
        dict(zip(_RING, (2 + 4 * np.random.default_rng(0).normal(size=UNITS)).tolist(), strict=True)),
        {"F": 8.0},
        [*_RING, "F"],
        np.linspace(0.2, 4, 20),
        _lorenz96,
    ),
)
