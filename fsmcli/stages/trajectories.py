"""Runs of the model along the output grid: the background, the truth and the analysis."""

from functools import cached_property

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.results.scratch import allocate
from fsmcli.results.tree import Group
from fsmcli.sensitivity.forward_model import ModelView
from fsmcli.spec.schema.model import Observable
from fsmcli.stages.context import Context

_BLOCK_VALUES = 2**20


class Trajectories:
    def __init__(self, context: Context) -> None:
        self._context, self._states = context, context.dynamics.symbols.states

    @cached_property
    def view(self) -> ModelView:
        """The model with every state as an output."""
        return self._context.dynamics.view({state.name: Observable() for state in self._states})

    def labels(self) -> list[str]:
        """Of the outputs of `view`."""
        indices = ((state.name, index) for state in self._states for index in np.ndindex(state.shape))
        return [f"{name}[{','.join(map(str, index))}]" if index else name for name, index in indices]

    def run(self, title: str, view: ModelView, control: Floats) -> Group:
        """One array for each state, streamed to disk if it is large."""
        return self._fill(self._empty(), title, view, control)

    def _empty(self) -> Group:
        context = self._context
        group = Group(coords={"time": context.times, **context.axes})
        for state in self._states:
            dims = list(context.axes) or [f"{state.name}_index"] * len(state.shape)
            group.add(state.name, " ".join(["time", *dims]), allocate((len(context.times), *state.shape)), state.name)
        return group

    def _fill(self, group: Group, title: str, view: ModelView, control: Floats) -> Group:
        context, spans, done = self._context, view.machinery.observables.sources, 0
        for part in view.trajectory(control, context.times):
            for state, source in zip(self._states, spans, strict=True):
                group.arrays[state.name].values[done : done + len(part)] = part[:, source.span].reshape(
                    -1, *state.shape
                )
            context.progress(f"Running the {title}", done := done + len(part), len(context.times))
        return group

    @cached_property
    def background(self) -> Group:
        """With data, a first guess that fails is no reason to stop: the fit may still find its way."""
        group, view = self._empty(), self.view
        try:
            return self._fill(group, "background", view, view.controls.background)
        except NumericalError as error:
            if not self._context.spec.data:
                raise
            group.attrs["failure"] = str(error)
            self._context.warn(f"The first guess fails, and is left as gaps in the result. {error}")
            return group

    @cached_property
    def truth(self) -> Group | None:
        truth = self._context.dynamics.truth
        return self.run("truth", self.view.using(starts=truth), truth.control) if truth else None


def relative_errors(run: Group, truth: Group) -> Floats:
    """The ℓ2 error of the whole state at each time, relative to the truth; NaN where that is 0."""
    error, size = np.zeros((2, len(truth.coords["time"])))
    for name, array in truth.arrays.items():
        ours, true = run.arrays[name].values, array.values
        stride = max(1, _BLOCK_VALUES * len(true) // true.size)
        for rows in (slice(first, first + stride) for first in range(0, len(true), stride)):
            part = true[rows].reshape(len(error[rows]), -1)
            error[rows] += np.sum((ours[rows].reshape(part.shape) - part) ** 2, axis=1)
            size[rows] += np.sum(part**2, axis=1)
    return np.sqrt(error / np.where(size > 0, size, np.nan))
