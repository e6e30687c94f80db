"""The changes of scalar controls that no reading sees, in words."""

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.linear.spectrum import Spectrum
from fsmcli.probability.prior import Prior

_MOST_COMBINATIONS = 8
_MOST_TERMS = 8
# A scaled entry of a combination below this is the solver's error.
_VISIBLE = 1e-3


def describe_combinations(spectrum: Spectrum, lost: Bools, prior: Prior, control: Floats) -> tuple[str, ...]:
    """Such as "a +1% with b −1% changes no reading"."""
    controls = prior.controls
    scalars = np.flatnonzero(lost & ~controls.in_field)
    if not len(scalars):
        return ()
    kept = spectrum.vectors[scalars]
    shares, null = np.linalg.eigh(np.eye(len(scalars)) - kept @ kept.T)
    rows = _echelon(null[:, shares > 1 - _VISIBLE].T)
    sentences, named = [], np.any(np.abs(rows) > _VISIBLE, axis=0)
    for row in rows[:_MOST_COMBINATIONS]:
        members = np.flatnonzero(np.abs(row) > _VISIBLE)
        index = scalars[members]
        change = row[members] * (prior.slope(control) / spectrum.scale)[index]
        sentences.append(_sentence([controls.labels[i] for i in index], change, control[index]))
    if controls.in_field.any() and not named.all():
        names = ", ".join(controls.labels[i] for i in scalars[~named])
        sentences.append(f"a change of {names} can be offset by the unknown field")
    return tuple(sentences)


def _echelon(rows: Floats) -> Floats:
    """The same span, with each row free of the others' pivots, which separates independent combinations."""
    rows = rows.copy()
    for i in range(len(rows)):
        pivot = np.argmax(np.abs(rows[i]))
        rows[i] /= rows[i, pivot]
        others = np.arange(len(rows)) != i
        rows[others] -= np.outer(rows[others, pivot], rows[i])
    return rows


def _sentence(labels: list[str], change: Floats, values: Floats) -> str:
    if len(labels) == 1:
        return f"{labels[0]} changes no reading"
    unit = "%" if values.all() else ""
    change = change / values if unit else change
    terms = [f"{label} {amount:+.3g}{unit}" for label, amount in zip(labels, change / change[0], strict=True)]
    more = f" and {len(terms) - _MOST_TERMS} more" if len(terms) > _MOST_TERMS else ""
    return f"{terms[0]} with {', '.join(terms[1:_MOST_TERMS])}{more} changes no reading"
