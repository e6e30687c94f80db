"""A design, evaluated exactly, as a result group and a summary."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fsmcli.hints import Floats
from fsmcli.interfaces import Readings
from fsmcli.linear.information import analyse
from fsmcli.placement.constraints import Design
from fsmcli.results.tree import Group, StageOutput
from fsmcli.stages.gramian import low_rank_warning, store_fields, store_information
from fsmcli.stages.place.assess import Assessment
from fsmcli.stages.place.lens import with_data
from fsmcli.stages.place.planner import Planner
from fsmcli.stages.place.target import unknown_quantities

# The summary lists this many eigenvalues; the result file has them all.
_EIGENVALUES = 10
# The search and the final evaluation may differ by this factor in a standard deviation.
_ROUND_OFF = 1 + 1e-6
_TOO_DEAR = "too costly for a problem this large"


class Report:
    """What the new readings, with those already made, would tell."""

    def __init__(self, planner: Planner, design: Design, readings: Readings, assessment: Assessment) -> None:
        self.planner, self.design, self.readings, self.assessment = planner, design, readings, assessment
        self.context, self.options, self.controls = planner.context, planner.options, planner.controls
        context = self.context
        linearization, noise = with_data(context, readings, context.control)
        self.given = len(noise.sd) - len(readings)
        self.sd = noise.sd[self.given :]
        self.information = analyse(
            linearization,
            noise,
            context.prior,
            context.control,
            accuracy=context.view.accuracy,
            matrix_free=context.matrix_free,
            progress=context.progress,
        )

    def output(self) -> StageOutput:
        summary = self._summary()
        self._warn_of_gaps()
        self._warn_of_precision()
        return StageOutput({"place": self._group(summary)}, summary)

    def _summary(self) -> dict[str, Any]:
        options, information, assessment, menu = (self.options, self.information, self.assessment, self.planner.menu)
        priced = options.cost is not None or options.budget is not None
        return {
            "method": options.method,
            "choose": options.choose,
            "count": len(self.design),
            "times": menu.times_of(self.design),
            "observations": self._observations(),
            "sensors": [dict(zip(self.context.axes, point, strict=True)) for point in self._sensors.tolist()],
            "cost": menu.constraints.cost[self.design].sum() if priced else None,
            "given": self.given,
            "linearized_at": self.context.linearized_at,
            "controls": self.controls.size,
            "least_times": -(-self.controls.size // len(self.context.view.outputs)),
            "rank": information.rank,
            "log_det": information.log_det,
            "eigenvalues": information.eigenvalues[:_EIGENVALUES],
            "shares": [{"time": time, "share": share} for time, share in zip(*self._shares, strict=True)],
            "std": self.controls.by_name(information.std),
            "undetermined": information.undetermined,
            "combinations": information.combinations,
            "target_variance": sum(self._target_variances.values()) if options.target else None,
            "target_std": {label: np.sqrt(variance) for label, variance in self._target_variances.items()},
            "criterion": "D" if options.method == "fsm" else options.method,
            "efficiency": assessment.efficiency,
            "certificate": assessment.certificate,
            "comparison": assessment.comparison,
            "fewest": self.planner.fewest if options.precision else None,
            "robust": assessment.robust,
            "notes": self._notes(),
        }

    def _notes(self) -> list[str]:
        if not self.given:
            return []
        notes = [f"G and the standard deviations count the {self.given} observations already made."]
        if (data := self.context.spec.data) and data.conditions:
            values = zip(data.conditions, self.readings.conditions[0], strict=True)
            run = ", ".join(f"{name} = {value:g}" for name, value in values)
            notes.append(f"The design is for a run with {run}. Set model.parameters to plan another.")
        return notes

    def _observations(self) -> list[dict[str, Any]]:
        readings, labels = self.readings, [channel.label for channel in self.context.view.channels]
        columns = {
            "time": readings.time.tolist(),
            "observable": [labels[channel] for channel in readings.channel],
            **dict(zip(self.context.axes, readings.point.T.tolist(), strict=True)),
            "sd": self.sd.tolist(),
        }
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    @cached_property
    def _sensors(self) -> Floats:
        return self.planner.menu.heads.point[self.design if self.options.choose == "sensors" else []]

    @cached_property
    def _shares(self) -> tuple[Floats, Floats]:
        """Each time's part of the new readings' leverage or, where that is too dear, of their I1."""
        times, which = np.unique(self.readings.time, return_inverse=True)
        if (leverage := self.information.leverage()) is not None:
            weights = np.bincount(which, leverage[self.given :])
        else:
            weights = np.bincount(which) * np.interp(times, self.context.times, self.context.power().sum(axis=1))
        return times, weights / (weights.sum() or np.nan)

    @cached_property
    def _target_variances(self) -> dict[str, float]:
        information, variances = self.information, {}
        for each in self.planner.aim.quantities if self.options.target else []:
            own = information.std[each.nodes] ** 2 if each.gradient is None else information.variance_of(each.gradient)
            variances[each.label] = float(own.mean())
        return variances

    def _warn_of_gaps(self) -> None:
        planner, warn = self.planner, self.context.warn
        hopeless = not planner.is_light and not planner.nominal.estimable
        advice = "Observe something else, fix one of them or add a prior." if hopeless else "Observe more."
        subject = "No choice of observations can" if hopeless else "This design cannot"
        if self.options.target:
            if lost := [label for label, variance in self._target_variances.items() if np.isnan(variance)]:
                warn(f"{subject} estimate the target {', '.join(lost)}. Observe more, or add a prior.")
        elif self.information.undetermined and not planner.has_field:
            warn(f"{subject} determine {', '.join(self.information.undetermined)}. {advice}")
        elif self.information.undetermined and self.options.method != "fsm":
            warn(f"{subject} determine the whole field, so the criterion says little. Give the field a prior.")
        if message := low_rank_warning(self.information):
            warn(message)

    def _warn_of_precision(self) -> None:
        std, wanted = self.information.std, self.options.precision or {}
        quantities = unknown_quantities(self.context, self.context.control, tuple(wanted))
        variances = {each.label: float(np.mean(std[each.nodes] ** 2)) for each in quantities}
        if self.options.target:
            variances["target"] = sum(self._target_variances.values())
        if wanted and self.planner.fewest == 0:
            known = "data" if self.given else "priors"
            self.context.warn(f"The {known} already reach place.precision, so this design is not needed for it.")
        elif missed := [name for name in wanted if not np.sqrt(variances[name]) <= wanted[name] * _ROUND_OFF]:
            fewest = self.planner.fewest
            others = "No design that was found does." if fewest is None else f"It takes about {fewest}."
            self.context.warn(f"This design does not reach place.precision for {', '.join(missed)}. {others}")

    def _group(self, summary: dict[str, Any]) -> Group:
        group = Group()
        store_information(group, self.information, self.controls)
        for name, array in group.arrays.items():
            if self.given and "obs" in array.dims:
                new = np.take(array.values, self.given + np.arange(len(self.sd)), axis=array.dims.index("obs"))
                group.arrays[name] = replace(array, values=new)
        self.context.describe(group, self.readings)
        group.add("sd", "obs", self.sd, "standard deviation of the noise")
        group.coords["design_time"] = self._shares[0]
        group.add("share", "design_time", self._shares[1], "share of the information")
        for name, values in zip(self.context.axes, self._sensors.T, strict=True):
            if len(values):
                group.add(f"sensor_{name}", "sensor", values, f"{name} of the sensor")
        store_fields(group, self.controls, "std", self.information.std, "remaining standard deviation")
        self._store_assessment(group)
        kept = ("method", "choose", "criterion", "certificate", "given", "efficiency", "target_variance", "fewest")
        group.attrs.update({key: summary[key] for key in kept if summary[key] is not None})
        return group

    def _store_assessment(self, group: Group) -> None:
        curve, comparison = self.assessment.curve, self.assessment.comparison
        if not curve:
            group.leave_out("precision", _TOO_DEAR)
            group.leave_out("comparison", _TOO_DEAR)
            return
        names = list(next(iter(curve.values())))
        group.coords.update(count=np.array(list(curve)), quantity=np.array(names))
        sd = np.array([list(row.values()) for row in curve.values()])
        group.add("precision", "count quantity", np.where(np.isinf(sd), np.nan, sd), "predicted standard deviation")
        wanted = np.array([(self.options.precision or {}).get(name, np.nan) for name in names])
        group.add("precision_wanted", "quantity", wanted, "standard deviation asked for")
        group.coords["design"] = np.array([row["design"] for row in comparison])
        meanings = {"log_det": "log det G", "efficiency": "certified efficiency", "relative": "against the chosen"}
        for key, meaning in meanings.items():
            group.add(f"comparison_{key}", "design", np.array([row[key] for row in comparison], dtype=float), meaning)
