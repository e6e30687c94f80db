"""Fixed-step schemes and maps: the exact tangent and adjoint of the discrete steps."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats, Indices, Ints
from fsmcli.model.system import Start, System
from fsmcli.solvers.diagnosis import bad_derivative
from fsmcli.solvers.fixed.mesh import READ, build_mesh
from fsmcli.solvers.fixed.stepper import Chunk, Stepper
from fsmcli.solvers.integrator import CHUNK_BYTES, ObservationOperator
from fsmcli.solvers.schemes import MAP, Scheme

if TYPE_CHECKING:
    from fsmcli.solvers.fixed.kernel import Program, Sparse

# A trajectory keeps its Jacobians while they fit in this; a longer one replays them from checkpoints.
KEPT_BYTES = 2**27
# States held at each level of the replay. Memory grows with the logarithm of the number of steps.
CHECKPOINTS = 32
_MOST_ENTRIES = 1024


class ExplicitRungeKutta:
    eager = False
    accuracy = 1e-14

    def __init__(self, system: System, scheme: Scheme, step: float) -> None:
        self.system, self.scheme, self.step = system, scheme, step
        self.stepper = Stepper(system, scheme)

    @property
    def description(self) -> str:
        return f"{self.scheme.name}, step {self.step:.6g}"

    @property
    def column_cost(self) -> float:
        forcing = self.system.forcing
        stages = self.scheme.stages * (forcing.end - forcing.start) / self.step
        return stages * (len(self.system.jacobian.indices) + 2 * self.system.size)

    def solve(self, start: Start, times: Floats) -> "ExplicitTrajectory":
        return ExplicitTrajectory(self, start, times)

    def matrices(self, values: Floats, *, transposed: bool) -> "Sparse":
        """Jacobians made square, with rows that keep the parameters' perturbations as they are."""
        from fsmcli.solvers.fixed.kernel import Sparse

        indptr, indices, order = self._transposed if transposed else (*self._square, None)
        if extra := len(indices) - values.shape[1]:
            values = np.pad(values, ((0, 0), (0, extra)), constant_values=1)
        return Sparse(indptr, indices, values if order is None else np.take(values, order, axis=1))

    @cached_property
    def bandwidth(self) -> int:
        jacobian = self.system.jacobian
        return int(np.abs(jacobian.rows - jacobian.indices).max(initial=0))

    @cached_property
    def _square(self) -> tuple[Indices, Indices]:
        jacobian, system = self.system.jacobian, self.system
        extra = np.arange(system.size, system.symbols.varied.numel())
        kept = extra if self.scheme is MAP else extra[:0]
        ends = jacobian.indptr[-1] + np.minimum(np.arange(len(extra)) + 1, len(kept))
        return np.r_[jacobian.indptr, ends].astype(np.uint32), np.r_[jacobian.indices, kept].astype(np.uint32)

    @cached_property
    def _transposed(self) -> tuple[Indices, Indices, Ints]:
        indptr, indices = self._square
        order, size = np.argsort(indices, kind="stable"), len(indptr) - 1
        rows = np.repeat(np.arange(size, dtype=np.uint32), np.diff(indptr))
        return np.r_[0, np.cumsum(np.bincount(indices, minlength=size))].astype(np.uint32), rows[order], order


class ExplicitTrajectory:
    def __init__(self, integrator: ExplicitRungeKutta, start: Start, times: Floats) -> None:
        self._flow, self._start, system = integrator, start, integrator.system
        self._mesh = build_mesh(
            system.forcing, integrator.scheme, integrator.step, system.switch_times(start.parameters), times
        )
        self._constant = system.jacobian.constant
        self._kept: dict[range, Chunk] = {}
        self._step_bytes = 8 * integrator.scheme.stages * (0 if self._constant else len(system.jacobian.indices))
        self._keeps = self._step_bytes * len(self._mesh.kind) + 8 * system.size * len(times) <= KEPT_BYTES

    def states(self) -> Iterator[Floats]:
        chunks = self._walk(self._ranges, self._start.state, linearize=False)
        return (chunk.read for _, chunk in chunks if len(chunk.read))

    def tangents(self, seeds: Floats, reader: ObservationOperator, *, squares: bool = False) -> Iterator[Floats]:
        from fsmcli.solvers.fixed.blocks import Blocks

        blocks, mesh = Blocks(len(seeds), seeds.shape[1], seeds), self._mesh
        for entries, chunk in self._linearized(reader, backward=False):
            jacobian = self._flow.matrices(self._jacobians(chunk), transposed=False)
            for part in [entries] if squares else self._by_size(entries, reader, blocks.padded):
                program, rows = self._program(entries, part, chunk, reader, backward=False)
                size = mesh.reads[part.stop] - mesh.reads[part.start] if squares else program.offsets[-1]
                values = blocks.forward(program, jacobian, rows, int(size), squares)
                if size:
                    yield _finite(values, mesh.time[part.stop - 1])

    def adjoint(self, weights: Floats, reader: ObservationOperator) -> Floats:
        from fsmcli.solvers.fixed.blocks import Blocks

        blocks, mesh = Blocks(self._flow.system.symbols.varied.numel(), weights.shape[1]), self._mesh
        for entries, chunk in self._linearized(reader, backward=True):
            jacobian = self._flow.matrices(self._jacobians(chunk), transposed=True)
            program, rows = self._program(entries, entries, chunk, reader, backward=True)
            first, last = reader.offsets[mesh.reads[[entries.start, entries.stop]]]
            blocks.backward(program, jacobian, rows, weights[first:last])
        return _finite(blocks.matrix(), mesh.time[-1])

    @cached_property
    def _ranges(self) -> list[range]:
        """The entries of each chunk."""
        size = self._step_bytes + 8 * self._flow.system.size * (2 if self._constant else 2 + self._flow.scheme.stages)
        length, total = int(np.clip(CHUNK_BYTES // size, 1, _MOST_ENTRIES)), len(self._mesh.kind)
        return [range(first, min(first + length, total)) for first in range(0, total, length)]

    def _by_size(self, entries: range, reader: ObservationOperator, columns: int) -> list[range]:
        """Parts of a chunk whose readings take about CHUNK_BYTES each."""
        before = reader.offsets[self._mesh.reads[entries.start : entries.stop]]
        cuts = entries.start + 1 + np.flatnonzero(np.diff((before - before[0]) * columns * 8 // CHUNK_BYTES))
        return [range(*ends) for ends in pairwise([entries.start, *cuts, entries.stop])]

    def _walk(self, ranges: Sequence[range], state: Floats, *, linearize: bool) -> Iterator[tuple[range, Chunk]]:
        for entries in ranges:
            chunk = self._kept.get(entries)
            if chunk is None or (linearize and chunk.jacobians is None):
                chunk = self._flow.stepper.run(self._mesh, entries, state, self._start.parameters, linearize=linearize)
            if self._keeps:
                self._kept[entries] = chunk
            yield entries, chunk
            state = chunk.end

    def _replay(self, ranges: Sequence[range], state: Floats) -> Iterator[tuple[range, Chunk]]:
        """The chunks from last to first, each recomputed from the checkpoint before it."""
        if self._keeps or len(ranges) == 1:
            yield from reversed(list(self._walk(ranges, state, linearize=not self._constant)))
            return
        length = -(-len(ranges) // CHECKPOINTS)
        parts, starts = [ranges[i : i + length] for i in range(0, len(ranges), length)], [state]
        for part in parts[:-1]:
            for _, chunk in self._walk(part, starts[-1], linearize=False):
                state = chunk.end
            starts.append(state)
        for part in reversed(parts):
            yield from self._replay(part, starts.pop())

    def _linearized(self, reader: ObservationOperator, *, backward: bool) -> Iterator[tuple[range, Chunk]]:
        state, reads = self._start.state, self._mesh.reads
        if self._constant and not reader.needs_states:  # nothing depends on the trajectory
            ranges = self._ranges[::-1] if backward else self._ranges
            shapes = ((reads[entries.stop] - reads[entries.start], len(state)) for entries in ranges)
            return zip(ranges, (Chunk(state, np.broadcast_to(state, shape), None) for shape in shapes), strict=True)
        if backward:
            return self._replay(self._ranges, state)
        return self._walk(self._ranges, state, linearize=not self._constant)

    def _jacobians(self, chunk: Chunk) -> Floats:
        return self._constant_jacobian if self._constant or chunk.jacobians is None else chunk.jacobians

    @cached_property
    def _constant_jacobian(self) -> Floats:
        system, start = self._flow.system, self._start
        values = system.jacobian_at(system.forcing.start, start.state, start.parameters)
        if not np.isfinite(values).all():
            raise bad_derivative(system, system.forcing.start, values)
        return values[None]

    def _program(
        self, entries: range, part: range, chunk: Chunk, reader: ObservationOperator, *, backward: bool
    ) -> tuple["Program", "Sparse"]:
        """The kernel's orders for `part` of a chunk, and the rows that it reads."""
        from fsmcli.solvers.fixed.kernel import Program, Sparse

        mesh, scheme, span = self._mesh, self._flow.scheme, slice(part.start, part.stop)
        moves = np.cumsum(mesh.kind[entries.start : part.stop] != READ)[part.start - entries.start :] - 1
        stages = np.arange(scheme.stages)[:: -1 if backward else 1]
        matrix = (moves[:, None] * scheme.stages + stages) * (not self._constant)
        reads = mesh.reads[part.start : part.stop + 1]
        skipped = mesh.reads[entries.start]
        rows = reader.rows(int(reads[0]), chunk.read[reads[0] - skipped : reads[-1] - skipped], self._start.parameters)
        offsets = reader.offsets[reads] - reader.offsets[reads[0]]
        alpha, beta = scheme.reversed if backward else (scheme.alpha, scheme.beta)
        program = Program(alpha, beta, mesh.kind[span], mesh.step[span], matrix, offsets, self._flow.bandwidth)
        return program, Sparse(rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data[None])


def _finite(values: Floats, time: float) -> Floats:
    if not np.isfinite(values).all():
        raise NumericalError(f"The sensitivities overflow by t = {time:g}. Shorten the time span or the step.")
    return values
