"""The arrays that say what a set of readings determines."""

import numpy as np

from fsmcli.hints import Floats
from fsmcli.interfaces import Controls
from fsmcli.linear.information import Information
from fsmcli.results.tree import Group

TOO_LARGE = "too large or too costly to be useful"


def store_information(group: Group, information: Information, controls: Controls) -> None:
    """Along `control` and `obs`."""
    group.coords["control"] = np.array(controls.labels)
    group.add("std", "control", information.std, "standard deviation; NaN where not determined")
    if len(eigenvalues := information.eigenvalues):
        leading = "" if len(eigenvalues) == controls.size else "leading "
        group.add("eigenvalues", "mode", eigenvalues, f"{leading}eigenvalues of the Gramian")
    else:
        group.leave_out("eigenvalues", TOO_LARGE)
    arrays = {
        "gramian": ("control control2", information.gramian, "observability Gramian, SᵀR⁻¹S"),
        "covariance": ("control control2", information.covariance(), "covariance of the estimate"),
        "estimate_sensitivity": ("control obs", information.estimate_sensitivity(), "∂c/∂z without residual terms"),
        "leverage": ("obs", information.leverage(), "diagonal of the hat matrix"),
    }
    for name, (dims, values, description) in arrays.items():
        store_or_note(group, name, dims, values, description)
    if {"gramian", "covariance"} & group.arrays.keys():
        group.coords["control2"] = group.coords["control"]
    spectrum = information.spectrum
    if spectrum.remainder is not None:
        group.attrs |= {"factor_rank": len(spectrum.values), "factor_remainder": spectrum.remainder}


def store_or_note(group: Group, name: str, dims: str, values: Floats | None, description: str) -> None:
    if values is None:
        group.leave_out(name, TOO_LARGE)
    else:
        group.add(name, dims, values, description)


def store_fields(group: Group, controls: Controls, prefix: str, values: Floats, description: str) -> None:
    """Each field's part of a per-control array, in the shape of its unknown nodes."""
    for unknown in controls.unknowns:
        if unknown.is_field and np.isfinite(values[unknown.span]).any():
            dims = [f"{unknown.name}_{name}" for name in "xy"[: len(unknown.axes)]]
            group.coords |= {dim: axis.nodes for dim, axis in zip(dims, unknown.axes, strict=True)}
            shaped = values[unknown.span].reshape([len(axis.nodes) for axis in unknown.axes])
            group.add(
                f"{prefix}_{unknown.name}",
                " ".join(dims),
                shaped,
                f"{description} of {unknown.name}",
                field=unknown.name,
            )


def low_rank_warning(information: Information) -> str | None:
    spectrum = information.spectrum
    if spectrum.converged:
        return None
    return (
        f"The readings inform more directions than the {len(spectrum.values)} that fit in memory, so the "
        f"standard deviations are approximate, and mostly too large. A smoother prior needs fewer directions."
    )
