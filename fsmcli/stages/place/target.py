"""What a design is for: the target, scaled so that no criterion depends on units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsmcli.errors import bad_input, suggest
from fsmcli.hints import Floats, Ints
from fsmcli.placement.blocks import triangular_factor
from fsmcli.placement.criteria import AOptimality, Criterion, DOptimality, EOptimality, Omitted
from fsmcli.placement.preconditioner import Preconditioner
from fsmcli.placement.scenario import Scenario
from fsmcli.spec.schema.place import Place
from fsmcli.stages.context import Context
from fsmcli.stages.place.lens import ReducedJacobian


@dataclass(frozen=True, eq=False)
class Quantity:
    """One number, or one field taken as a whole: its variance is then the mean over its nodes."""

    label: str
    size: float
    """Its magnitude at the control."""
    nodes: Ints
    """Its entries in the control, if it is an unknown."""
    gradient: Floats | None = None
    """(1, p), for a quantity that is not itself an unknown."""


def unknown_quantities(context: Context, control: Floats, names: tuple[str, ...] | None = None) -> list[Quantity]:
    """The scalars, entries of vectors and fields that `names` picks out; all of them by default."""
    quantities = []
    for unknown in context.view.controls.unknowns:
        nodes = np.arange(unknown.span.start, unknown.span.stop)
        parts = [(unknown.name, nodes)] if unknown.is_field else zip(unknown.labels, nodes[:, None], strict=True)
        for label, own in parts:
            if names is None or unknown.name in names or label in names:
                quantities.append(Quantity(label, float(np.sqrt(np.mean(control[own] ** 2))), own))
    return quantities


@dataclass(frozen=True, eq=False)
class DesignTarget:
    """`place.target` at one control, or all the unknowns."""

    context: Context
    options: Place
    control: Floats

    @cached_property
    def quantities(self) -> list[Quantity]:
        target, controls = self.options.target, self.context.view.controls
        names = {*(unknown.name for unknown in controls.unknowns), *controls.by_name(self.control)}
        if target is None or (isinstance(target, tuple) and names.issuperset(target)):
            found = unknown_quantities(self.context, self.control, target)
        else:
            value = self.context.target(self.control)
            rows = zip(value.labels, value.values, value.jacobian, strict=True)
            found = [Quantity(label, abs(float(size)), np.arange(0), row[None]) for label, size, row in rows]
        for quantity in found:
            if quantity.gradient is not None and not quantity.gradient.any():
                raise bad_input("place.target", f"'{quantity.label}' does not depend on the unknowns", "Change it.")
        count = sum(len(each.nodes) or 1 for each in found)
        if self.options.method == "c" and count != 1:
            raise bad_input("place.method", f"c needs one number, and the target has {count}", "Use A, D or E.")
        return found

    @property
    def gradients(self) -> Floats | None:
        rows = [quantity.gradient for quantity in self.quantities if quantity.gradient is not None]
        return np.vstack(rows) if rows else None

    def scenario(self, lens: ReducedJacobian, rows: Floats) -> Scenario:
        base = np.vstack([lens.prior_rows, lens.data_rows])
        frame = Preconditioner.of(rows, base, self.context.view.accuracy)
        scenario = Scenario.of(frame, rows, base, *self._goal(lens, frame))
        if not len(scenario.target):
            key = "unknowns" if self.options.target is None else "place.target"
            raise bad_input(key, "no candidate observation depends on it", "Observe something else, or elsewhere.")
        return scenario

    def gauges(self, lens: ReducedJacobian, scenario: Scenario) -> dict[str, Scenario]:
        """For each unknown and the target, a scenario whose loss is the log of its variance."""
        groups = {each.label: [each] for each in unknown_quantities(self.context, self.control)}
        groups |= {} if self.options.target is None else {"target": self.quantities}
        for name in set(self.options.precision or ()) - set(groups):
            raise bad_input(f"place.precision.{name}", "it is not an unknown or the target", suggest(name, groups))
        directions, gauges = lens.directions(), {}
        for name, group in groups.items():
            rows, unseen = zip(*(self._rows(quantity, lens, directions) for quantity in group), strict=True)
            gauges[name] = scenario.with_target(np.vstack(rows), AOptimality(Omitted(variance=sum(unseen))))
        return gauges

    def _goal(self, lens: ReducedJacobian, frame: Preconditioner) -> tuple[Floats, Criterion]:
        if self.options.method in ("fsm", "D") and self.gradients is None:
            # D is the same in any coordinates, and those of the basis are well conditioned.
            nodes = np.concatenate([each.nodes for each in self.quantities])
            columns = np.isin(np.argmax(np.abs(lens.basis), axis=0), nodes)
            if len(nodes) == len(self.quantities):
                return lens.basis[nodes], DOptimality()
            return np.eye(len(columns))[columns], DOptimality(Omitted(count=len(nodes) - int(columns.sum())))
        directions = lens.directions()
        rows, unseen = zip(*(self._rows(quantity, lens, directions) for quantity in self.quantities), strict=True)
        scales = self._scales(np.array([np.linalg.norm(each @ frame.axes) for each in rows]))
        target = np.vstack([each / scale for each, scale in zip(rows, scales, strict=True)])
        if self.options.method in ("fsm", "D"):
            return target, DOptimality()
        if self.options.method == "E":
            return target, EOptimality()
        return target, AOptimality(Omitted(variance=float(np.nan_to_num(unseen, posinf=0) @ scales**-2)))

    @cached_property
    def _prior_variance(self) -> Floats:
        return self.context.prior.prior_variance(self.control)

    def _rows(self, quantity: Quantity, lens: ReducedJacobian, directions: Floats) -> tuple[Floats, float]:
        """Rows K whose tr(K M⁻¹ Kᵀ) is the variance, and the prior variance that a truncated basis misses."""
        if quantity.gradient is not None:
            return quantity.gradient @ directions, 0.0
        rows = directions[quantity.nodes] / np.sqrt(len(quantity.nodes))
        missed = self._prior_variance[quantity.nodes].mean() - np.sum(rows**2)
        truncated = not np.isclose(np.sum(lens.basis[quantity.nodes] ** 2), len(quantity.nodes))
        rows = triangular_factor(rows) if len(rows) > rows.shape[1] else rows
        return rows, max(float(missed), 0.0) if truncated else 0.0

    def _scales(self, typical_sd: Floats) -> Floats:
        """Each quantity's prior sd, or else its size. One of size 0 is made as uncertain as the rest."""
        scales = np.array([self._prior_sd(quantity) or quantity.size for quantity in self.quantities])
        known = (scales > 0) & (typical_sd > 0)
        usual = np.median(typical_sd[known] / scales[known]) if known.any() else 1.0
        if len(scales) > 1 and not scales.all() and self.options.method in ("A", "E"):
            label = self.quantities[int(np.argmin(scales))].label
            self.context.warn(
                f"{label} is 0, so it has no relative error: {self.options.method} weighs it like a typical "
                "other target. Give it a prior or a non-zero guess to set its scale."
            )
        return np.where(scales > 0, scales, np.where(typical_sd > 0, typical_sd / usual, 1.0))

    def _prior_sd(self, quantity: Quantity) -> float | None:
        prior = self.context.prior
        if quantity.gradient is None:
            variance = self._prior_variance[quantity.nodes].mean()
        else:
            gradient = prior.transpose(self.control, quantity.gradient.T)
            variance = np.inf if gradient[~prior.has_prior].any() else np.sum(gradient**2)
        return float(np.sqrt(variance)) if np.isfinite(variance) else None
