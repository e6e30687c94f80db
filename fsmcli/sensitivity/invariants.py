"""I1 = tr(SᵀS) and I2 = ½ (I1² − tr((SᵀS)²)) over time: exact, or from random probes.

For probes z of independent signs and Q = (S Z)ᵀ(S Z), the means of Q[i, i] and, over i ≠ j, of Q[i, j]² are
unbiased for tr(SᵀS) and tr((SᵀS)²). Standard errors come from the jackknife.
"""

from dataclasses import dataclass

import numpy as np

from fsmcli import machine
from fsmcli.hints import Floats, Progress
from fsmcli.sensitivity.forward_model import ModelView
from fsmcli.sensitivity.predictor import unit_columns

# Multiplications that take a few seconds: in the sparse kernel, and in dense products.
_TANGENT_WORK, _PRODUCT_WORK = 1.5e11, 1e11
_WHOLE_BYTES = 2e8
_LABEL = "Sensitivities"


@dataclass(frozen=True)
class Invariants:
    power: Floats
    """(time, unknown): each unknown's part of I1."""
    second: Floats
    first_error: Floats | None = None
    """Standard errors; None where the value is exact."""
    second_error: Floats | None = None

    @property
    def first(self) -> Floats:
        return np.asarray(self.power.sum(axis=1))


def invariants(
    view: ModelView,
    control: Floats,
    times: Floats,
    mode: str,
    probes: int,
    generator: np.random.Generator,
    progress: Progress,
) -> Invariants:
    """`mode` is exact, estimate, or auto: exact where that takes seconds."""
    size, outputs = len(control), len(view.outputs)
    whole = 8.0 * size * max(outputs, view.machinery.observables.symbols.varied.numel())
    affordable = view.machinery.integrator.column_cost * size <= _TANGENT_WORK or size <= probes
    products = float(len(times)) * size * outputs * min(size, outputs)
    if mode == "exact" or (
        mode == "auto" and (size <= probes or (affordable and products <= _PRODUCT_WORK and whole <= _WHOLE_BYTES))
    ):
        machine.require_memory(6 * whole, "sensitivities.invariants", "the exact I2", "Use auto, or a coarser grid.")
        return _exact(view, control, times, progress)
    samples, gram = _probed(view, control, times, probes, generator, progress)
    if mode == "estimate" or not affordable:
        second, error = _jackknife(_minors(gram))
        return Invariants(
            samples.mean(axis=2), second, samples.sum(axis=1).std(axis=1, ddof=1) / np.sqrt(probes), error
        )
    power = _exact_power(view, control, times, progress)
    # With I1 exact, only the trace needs estimating; but where I2 is a small difference, the minors do better.
    direct, mixed = (_jackknife(_minors(gram)), _jackknife((power.sum(axis=1)[:, None, None] ** 2 - gram**2) / 2))
    second, error = np.where((mixed[1] < direct[1]) & (mixed[0] > 0), mixed, direct)
    return Invariants(power, second, None, error)


def _by_unknown(view: ModelView, squares: Floats) -> Floats:
    return np.add.reduceat(squares, [unknown.span.start for unknown in view.controls.unknowns], axis=1)


def _minors(gram: Floats) -> Floats:
    """Half of each principal 2 × 2 minor. Their sum is I2, without the cancellation of its definition."""
    diagonal = np.einsum("tii->ti", gram)
    return np.asarray((diagonal[:, :, None] * diagonal[:, None, :] - gram**2) / 2)


def _exact(view: ModelView, control: Floats, times: Floats, progress: Progress) -> Invariants:
    power, second, done = [], [], 0
    for part in view.scan(control, times, np.eye(len(control))):
        power.append(_by_unknown(view, np.einsum("tmp,tmp->tp", part, part)))
        tall = part if part.shape[1] >= part.shape[2] else part.transpose(0, 2, 1)
        second.append(np.maximum(_minors(tall.transpose(0, 2, 1) @ tall).sum(axis=(1, 2)), 0))
        progress(_LABEL, done := done + len(part), len(times))
    return Invariants(np.concatenate(power), np.concatenate(second))


def _exact_power(view: ModelView, control: Floats, times: Floats, progress: Progress) -> Floats:
    power, size = np.zeros((len(times), len(view.controls.unknowns))), len(control)
    owner = np.eye(power.shape[1])[view.controls.spread(range(power.shape[1])).astype(int)]
    for batch in view.machinery.batches(size):
        power += np.concatenate(
            [part @ owner[batch] for part in view.squares(control, times, unit_columns(size, batch))]
        )
        progress(_LABEL, batch.stop, size)
    return power


def _probed(
    view: ModelView, control: Floats, times: Floats, probes: int, generator: np.random.Generator, progress: Progress
) -> tuple[Floats, Floats]:
    """Samples of the power (time, unknown, probes), and Q (time, probes, probes). A scalar's are exact."""
    signs, unknowns = generator.choice([-1.0, 1.0], (len(control), probes)), view.controls.unknowns
    ends = np.cumsum([1 if unknown.size == 1 else probes for unknown in unknowns])
    directions, mix = np.zeros((len(control), ends[-1])), np.zeros((ends[-1], probes))
    for unknown, end in zip(unknowns, ends, strict=True):
        if unknown.size == 1:
            directions[unknown.span, end - 1], mix[end - 1] = 1, signs[unknown.span.start]
        else:
            directions[unknown.span, end - probes : end], mix[end - probes : end] = (
                signs[unknown.span],
                np.eye(probes),
            )
    squares, grams, done = [], [], 0
    for part in view.scan(control, times, directions):
        gram = part.transpose(0, 2, 1) @ part
        squares.append(np.einsum("tii->ti", gram))
        grams.append(mix.T @ gram @ mix)
        progress(_LABEL, done := done + len(part), len(times))
    parts = np.split(np.concatenate(squares), ends[:-1], axis=1)
    return np.stack([np.broadcast_to(part, (len(times), probes)) for part in parts], axis=1), np.concatenate(grams)


def _jackknife(pairs: Floats) -> tuple[Floats, Floats]:
    """The mean of (time, k, k) over i ≠ j, and its standard error."""
    count = pairs.shape[1]
    rows = pairs.sum(axis=2) - np.einsum("tii->ti", pairs)
    total = rows.sum(axis=1)
    without = (total[:, None] - 2 * rows) / ((count - 1) * (count - 2))
    return total / (count * (count - 1)), np.sqrt((count - 1) * without.var(axis=1))
