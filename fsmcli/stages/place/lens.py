"""The model, linearised at one control, as the arrays that placement works on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Linearization, Readings, Weights
from fsmcli.linear.lanczos import leading_eigenpairs
from fsmcli.machine import require_memory
from fsmcli.placement.blocks import triangular_factor
from fsmcli.stages.context import Context
from fsmcli.stages.place.menu import CandidateSet
from fsmcli.stages.place.noise import expected_noise, joined, require_independent

# Entries of the candidates' Jacobian that are held at once (200 MB), and the most columns it may have.
_ENTRIES = 25_200_000
_FULL_BASIS = 600
# Columns of a truncated basis. An unknown with no more entries than the least is never truncated.
_TRUNCATED_BASIS = (32, 256)
# A direction is dropped if all candidates together add less than this share to its prior's information,
_NEGLIGIBLE = 1e-2
# or, without a prior, less than this share of what they add to the best seen direction.
_NEGLIGIBLE_WITHOUT_PRIOR = 1e-8
# Directions carried through the model at once.
_COLUMNS = 64


def is_truncated(menu: CandidateSet) -> bool:
    """Whether the controls are too many to keep them all."""
    controls = menu.context.view.controls
    if max(unknown.size for unknown in controls.unknowns) <= _TRUNCATED_BASIS[0]:
        return False
    return controls.size > _FULL_BASIS or controls.size * _rows_held(menu) > _ENTRIES


def with_data(context: Context, readings: Readings, control: Floats) -> tuple[Linearization, Weights]:
    """The Jacobian and noise of the observations already made, if any, followed by `readings`."""
    predictor = context.view.select(readings)
    noise = expected_noise(context, predictor, readings, control)
    if (data := context.observations) is None:
        return predictor.linearize(control), noise
    return context.view.select(data.readings.join(readings)).linearize(control), joined(data.noise, noise)


@dataclass(frozen=True, eq=False)
class ReducedJacobian:
    """Whitened Jacobians in an orthonormal basis of the coordinates v, in which every prior is N(0, I)."""

    menu: CandidateSet
    control: Floats
    keep: Floats | None = None
    """Rows (q, p) of a target's Jacobian, which a truncated basis must contain."""

    @cached_property
    def basis(self) -> Floats:
        """(p, r). No column mixes two unknowns."""
        controls = self.menu.context.view.controls
        if not is_truncated(self.menu):
            return np.eye(controls.size)
        leading = self._leading_directions()
        parts = []
        for unknown in controls.unknowns:
            if unknown.size <= _TRUNCATED_BASIS[0]:
                parts.append(np.eye(unknown.size))
            else:
                parts.append(np.linalg.qr(leading[unknown.span]).Q)
        basis, column = np.zeros((controls.size, sum(part.shape[1] for part in parts))), 0
        for unknown, part in zip(controls.unknowns, parts, strict=True):
            basis[unknown.span, column : column + part.shape[1]] = part
            column += part.shape[1]
        return basis

    def directions(self, columns: slice = slice(None)) -> Floats:
        """Columns of the basis as changes of the control, in the user's units."""
        return self.menu.context.prior.apply(self.control, self.basis[:, columns])

    @cached_property
    def prior_rows(self) -> Floats:
        has_prior = self.menu.context.prior.has_prior[np.argmax(np.abs(self.basis), axis=0)]
        return np.asarray(np.eye(self.basis.shape[1])[has_prior])

    @cached_property
    def data_rows(self) -> Floats:
        context = self.menu.context
        if (data := context.observations) is None:
            return np.zeros((0, self.basis.shape[1]))
        seen = context.view.select(data.readings).linearize(self.control).apply(self.directions())
        return triangular_factor(data.noise.whiten(seen))

    def blocks(self, readings: Readings, sizes: Ints) -> tuple[Floats, Floats]:
        """For candidates whose readings come in runs of `sizes`: whitened rows (n, b, r), and power.

        The power (n, r) is the unweighted squared sensitivity to each control or, in a truncated
        basis, to each of its directions.
        """
        context, width = self.menu.context, self.basis.shape[1]
        fix = "Narrow place.window, lengthen time.step, observe fewer points or lower place.robust.draws."
        require_memory(4 * 8.0 * len(sizes) * sizes.max() * width, "place", "the candidates' Jacobian", fix)
        predictor = context.view.select(readings)
        noise = expected_noise(context, predictor, readings, self.control)
        require_independent(noise, sizes, self.menu.options.choose)
        linearization = predictor.linearize(self.control)
        rows, power = np.zeros((len(sizes), sizes.max(), width)), np.zeros((len(sizes), width))
        filled, starts = np.arange(sizes.max()) < sizes[:, None], np.cumsum(sizes) - sizes
        if width == len(self.basis):
            jacobian = linearization.matrix()
            rows[filled] = noise.whiten(jacobian @ self.directions())
            return rows, np.add.reduceat(jacobian**2, starts)
        for first in range(0, width, _COLUMNS):
            columns = slice(first, first + _COLUMNS)
            seen = linearization.apply(self.directions(columns))
            rows[filled, columns], power[:, columns] = noise.whiten(seen), np.add.reduceat(seen**2, starts)
            context.progress("Sensitivities of the candidates", min(columns.stop, width), width)
        return rows, power

    def _leading_directions(self) -> Floats:
        """The directions of the large unknowns about which all candidates together say most."""
        context, control = self.menu.context, self.control
        prior, controls = context.prior, context.view.controls
        large = controls.spread([unknown.size > _TRUNCATED_BASIS[0] for unknown in controls.unknowns])[:, None]
        linearization, noise = with_data(context, self.menu.all_readings, control)

        def product(vectors: Floats) -> Floats:
            seen = noise.whiten(linearization.apply(prior.apply(control, large * vectors)))
            return large * prior.transpose(control, linearization.transpose(noise.whiten_transpose(seen)))

        fields = sum(unknown.size > _TRUNCATED_BASIS[0] for unknown in controls.unknowns)
        affordable = min(_ENTRIES // _rows_held(self.menu), _TRUNCATED_BASIS[1]) // fields
        has_priors = bool(prior.has_prior[large[:, 0] > 0].all())
        vectors = leading_eigenpairs(
            product,
            controls.size,
            floor=_NEGLIGIBLE if has_priors else 0.0,
            relative=0.0 if has_priors else _NEGLIGIBLE_WITHOUT_PRIOR,
            max_rank=max(affordable, _TRUNCATED_BASIS[0]),
            progress=context.progress,
        ).vectors
        # The constant keeps a direction for an unknown about which the candidates say next to nothing.
        extra = large if self.keep is None else np.hstack([large, prior.transpose(control, self.keep.T)])
        return np.hstack([vectors, extra])


def _rows_held(menu: CandidateSet) -> int:
    robust = menu.options.robust
    return len(menu) * int(menu.sizes.max()) * (1 + robust.draws if robust else 1)
