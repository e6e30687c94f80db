"""What can be read from a model: h(forcing, state, parameters), its channels and their noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Channel, Readings
from fsmcli.model.compiled import Jacobian, Symbolic
from fsmcli.model.symbols import Symbols
from fsmcli.spec.schema.model import NoiseOptions, Observable


@dataclass(frozen=True)
class Source:
    """One entry of `observe`. Its values, at every node of a grid, own `span` of h."""

    name: str
    span: slice
    channels: range
    points: Floats
    """(points, grid axes) at which each of its channels is read."""
    noise: NoiseOptions | None
    covariance: Floats | None
    """Over its channels or its points."""


class Observables:
    """h is every observable at every node; a reading interpolates in it."""

    def __init__(self, symbols: Symbols, observe: Mapping[str, Observable]) -> None:
        self.symbols, self.grid = symbols, symbols.grid
        self.sources: list[Source] = []
        self.texts = {name: options.expr for name, options in observe.items()}
        """Each observable's expression, if it has one."""
        self.small_values_count = any(
            each.transform or (each.noise and each.noise.relative and not each.noise.sd) for each in observe.values()
        )
        """Whether a value's relative error matters however small the value is."""
        graphs, channels, offsets, used = [], list[Channel](), list[int](), 0
        for name, options in observe.items():
            graphs.append(graph := self._graph(name, options))
            size, on_grid = graph.numel(), bool(self.grid.axes) and options.matrix is None
            labels = [name] if on_grid or size == 1 else [f"{name}[{i}]" for i in range(size)]
            points = np.array(options.at, dtype=float) if options.at else self.grid.points(options.every or 1)
            if not on_grid:  # read without a point: at the first node, which is offset 0
                points = points[:1]
            covariance = self._covariance(name, options.noise, len(labels) * len(points))
            own = range(len(channels), len(channels) + len(labels))
            self.sources.append(Source(name, slice(used, used + size), own, points, options.noise, covariance))
            channels += [Channel(label, name, options.transform == "log") for label in labels]
            offsets += range(used, used + len(labels))
            used += size
        self.channels = tuple(channels)
        self.logs = np.array([channel.log for channel in channels])
        self.firsts = np.array([source.span.start for source in self.sources])
        self.sizes = np.diff(self.firsts, append=used)
        self.source_of = np.repeat(np.arange(len(self.sources)), [len(source.channels) for source in self.sources])
        self._offsets = np.array(offsets, dtype=np.int64)
        self._stacked = symbols.stack(*graphs)
        self.values = symbols.function(self._stacked)

    @cached_property
    def jacobian(self) -> Jacobian:
        return self.symbols.jacobian(self._stacked)

    @property
    def affine(self) -> bool:
        """Whether the readings are affine in the state and the unknown parameters."""
        return self.jacobian.affine and not self.logs.any()

    def outputs(self, condition: int) -> Readings:
        """The readings of one time, under one condition."""
        channel = np.concatenate([np.repeat(source.channels, len(source.points)) for source in self.sources])
        point = np.concatenate([np.tile(source.points, (len(source.channels), 1)) for source in self.sources])
        return Readings(np.zeros(len(channel)), channel, point, np.full(len(channel), condition))

    def taps(self, readings: Readings) -> tuple[Ints, Floats]:
        """Entries of h and their weights, both (N, taps)."""
        index, weight = self.grid.interpolation(readings.point)
        return index + self._offsets[readings.channel, None], weight

    def _graph(self, name: str, options: Observable) -> Symbolic:
        key, symbols = f"observe.{name}", self.symbols
        if options.matrix is None:
            return symbols.everywhere(f"{key}.expr" if options.expr else key, options.expr or name)
        matrix = symbols.read_matrix(f"{key}.matrix", options.matrix)
        state = symbols.stack(*(symbols.everywhere(key, state.name) for state in symbols.states))
        if matrix.shape[1] != state.numel():
            cause = f"the matrix has {matrix.shape[1]} columns, and the state has {state.numel()} values"
            raise bad_input(f"{key}.matrix", cause, "Give one column for each.")
        return ca.densify(ca.mtimes(ca.sparsify(ca.DM(matrix)), state))

    def _covariance(self, name: str, noise: NoiseOptions | None, size: int) -> Floats | None:
        if noise is None or noise.covariance is None:
            return None
        key = f"observe.{name}.noise.covariance"
        matrix = self.symbols.read_matrix(key, noise.covariance)
        if matrix.shape != (size, size):
            cause = f"the matrix has shape {matrix.shape}, and '{name}' has {size} values at a time"
            raise bad_input(key, cause, f"Give a {size} × {size} matrix.")
        spread = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
        if np.any(np.abs(matrix - matrix.T) > 1e-9 * spread):
            raise bad_input(key, "the matrix is not symmetric", "Make entry (i, j) equal entry (j, i).")
        try:
            np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            fix = "Variances must be positive, and correlations between −1 and 1."
            raise bad_input(key, "the matrix is not positive definite", fix) from None
        return matrix
