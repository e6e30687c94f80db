"""The place stage: choose observations, and say how good they are."""

from dataclasses import dataclass, replace

import numpy as np

from fsmcli.linear.information import analyse
from fsmcli.placement.rule import Rule
from fsmcli.results.tree import Group, StageOutput
from fsmcli.spec.schema.place import Place
from fsmcli.stages.context import Context
from fsmcli.stages.gramian import store_information
from fsmcli.stages.place_menu import Menu
from fsmcli.view import Readings


@dataclass(frozen=True)
class Placed:
    readings: Readings
    output: StageOutput


def place(context: Context) -> Placed:
    """Choose the observations that the spec asks for."""
    options, view, control = context.spec.place or Place(), context.view, context.control
    menu = Menu.of(context, options)
    least = -(-view.controls.size // len(view.outputs))
    if options.times:
        design = menu.find(np.sort(options.times))
    else:
        menu = replace(menu, offered=menu.offered & (menu.times > context.times[0])[:, None])
        power = context.power()[np.searchsorted(context.times, menu.heads.time)]
        field = view.controls.in_field.any()
        rule = Rule(power.sum(axis=1, keepdims=True) if field else power, menu.constraints)
        design = rule.apply(options.count or (least if field else None)).design
    readings = menu.readings(design)
    predictor = view.select(readings)
    linearization, noise = predictor.linearize(control), predictor.noise(control)
    information = analyse(
        linearization,
        noise,
        context.coordinates,
        control,
        accuracy=view.accuracy,
        matrix_free=context.matrix_free,
    )
    group = Group()
    context.describe(group, readings)
    store_information(group, information, view.controls)
    summary = {
        "times": menu.times_of(design),
        "controls": view.controls.size,
        "least_times": least,
        "rank": information.rank,
        "log_det": information.log_det,
        "std": view.controls.by_name(information.std),
    }
    return Placed(readings, StageOutput({"place": group}, summary))
