"""Every tangent column of a 50 × 50 grid through 100 SSP-RK3 steps, with I1 at each step.

All three compute the same sums of squares in float64. JAX is warm: `jit` of `vmap` of `jvp`, over all columns at once,
and again over 64 at a time, which keeps them in the cache.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from benchmarks.common import CONFIGS, Row, against, fastest, model_of, require
from fsmcli import machine

jax.config.update("jax_enable_x64", True)

STEP, STEPS, INNER, SPACING = 0.01, 100, 48, 1 / 49
TIMES = STEP * np.arange(1, STEPS + 1)
REACTION = [
    "model.equations={u: 0.004 * laplacian(u) + 1 - 4 * u + u**2 * v, v: 0.008 * laplacian(v) + 3 * u - u**2 * v}",
    "model.boundary={u: {dirichlet: 0}, v: {dirichlet: 0}}",
    "model.initial={u: sin(pi * x) * sin(pi * y), v: 2 * sin(2 * pi * x)**2 * sin(pi * y)}",
    "unknowns=[u, v]",
    "observe=null",
    "truth=null",
]


def neighbours(u):
    framed = jnp.pad(u, 1)
    return framed[2:, 1:-1], framed[:-2, 1:-1], framed[1:-1, 2:], framed[1:-1, :-2]


def laplacian(u):
    return (sum(neighbours(u)) - 4 * u) / SPACING**2


def plume(state):
    east, west, north, south = neighbours(state[0])
    return (0.01 * laplacian(state[0]) - 0.25 * (east - west + north - south) / SPACING)[None]


def reaction(state):
    u, v = state
    return jnp.stack([0.004 * laplacian(u) + 1 - 4 * u + u**2 * v, 0.008 * laplacian(v) + 3 * u - u**2 * v])


def ssprk3(rate, state):
    first = state + STEP * rate(state)
    second = 0.75 * state + 0.25 * (first + STEP * rate(first))
    return state / 3 + 2 / 3 * (second + STEP * rate(second))


def by_jax(rate, start):
    start = jnp.asarray(start).reshape(-1, INNER, INNER)

    @jax.jit
    def run(seeds):
        def step(carry, _):
            state, tangents = carry
            push = jax.vmap(
                lambda tangent: jax.jvp(lambda x: ssprk3(rate, x), (state,), (tangent,)), out_axes=(None, 0)
            )
            state, tangents = push(tangents)
            return (state, tangents), jnp.sum(tangents**2)

        return jax.lax.scan(step, (start, seeds), length=STEPS)[1]

    seeds, runs = jnp.eye(start.size).reshape(-1, *start.shape), []
    for batches in (jnp.split(seeds, count) for count in (1, len(seeds) // 64)):
        run(batches[0]).block_until_ready()
        runs.append(fastest(lambda batches=batches: np.asarray(sum(map(run, batches))), 1))
    return runs


def by_scipy():
    line = sparse.diags(
        [0.01 / SPACING**2 + 0.25 / SPACING, -0.02 / SPACING**2, 0.01 / SPACING**2 - 0.25 / SPACING],
        [-1, 0, 1],
        (INNER, INNER),
    )
    matrix, tangents, sums = sparse.kronsum(line, line, "csr"), np.eye(INNER**2), []
    for _ in range(STEPS):
        tangents = ssprk3(matrix.dot, tangents)
        sums.append(np.vdot(tangents, tangents))
    return np.array(sums)


def rows():
    square = np.random.default_rng(0).random((3000, 3000))
    peak = 2 * 3000**3 / fastest(lambda: square @ square)[0]
    for name, settings, rate in (("linear", [], plume), ("nonlinear, two fields", REACTION, reaction)):
        model = model_of(CONFIGS / "advection_diffusion.yaml", *settings)
        control, seeds = model.controls.background, np.eye(model.controls.size)

        def ours(model=model, control=control, seeds=seeds):
            return np.concatenate(list(model.squares(control, TIMES, seeds))).sum(axis=1)

        both, sums = fastest(ours, 5)
        with machine.limit_threads(1):
            single = fastest(ours)[0]
        whole, blocked = by_jax(rate, control)
        peers = [("JAX", 8, whole), ("JAX in blocks", 8, blocked)]
        peers += [] if settings else [("scipy.sparse", 15, fastest(by_scipy, 1))]
        for peer, target, (theirs, their_sums) in peers:
            gap = np.abs(their_sums / sums - 1).max()
            require(gap < 1e-10, f"I1 differs from {peer}'s by {gap}")
            yield against(name, both, theirs, peer, target, f"I1 equal to {gap:.0e}")
        yield against(name, both, single, "one core", 1.7, "")
        # Each stage multiplies and adds each non-zero, and combines about three vectors.
        flops = 3 * STEPS * len(control) * 2 * (len(model.symbolic.system.jacobian.indices) + 3 * len(control))
        yield Row(
            name,
            f"{flops / both / 1e9:.0f} GFLOP/s: {flops / both / peak:.0%} of the {peak / 1e9:.0f} of a dense product",
        )
