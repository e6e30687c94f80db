"""The cases of the guard: every small config, and one spec for each path through the code."""

import shlex


def fsm(command, *settings):
    """One command, with each setting as a `--set`."""
    return [" ".join([command, *(f"--set {shlex.quote(setting)}" for setting in settings)])]


def sharded(command, *settings):
    shards = [fsm(f"{command} --shard {part}/2 -o {part}.h5", *settings)[0] for part in (1, 2)]
    return [*shards, "merge 2.h5 1.h5"]


def checked_and_run(spec, *settings):
    return fsm(f"check {spec}", *settings) + fsm(f"run {spec}", *settings)


BOUNDED = "unknowns={k1: {bounds: [0.1, 2]}, k2: {bounds: [0.05, 1], scale: log}}"
PRIORS = "unknowns={k1: {prior: {sd: 0.2}, bounds: [0, 1]}, k2: {prior: {sd: 0.5}, scale: log}}"
CONFOUNDED = ("model.equations.A=-k1 * c * A", "model.parameters.c=1", "unknowns=[k1, c]", "observe=[A]")
CORRELATED = "observe={z: {matrix: [[1, 0], [0, 1]], noise: {covariance: [[4e-4, 2e-4], [2e-4, 9e-4]]}}}"
RELATIVE = "observe={A: {noise: {relative: 0.05}}, B: {noise: {relative: 0.05}}}"
LOGARITHMS = "observe={A: {transform: log, noise: {sd: 0.05}}, B: {transform: log, noise: {sd: 0.05}}}"
WITH_SCALAR = "unknowns={u: {prior: {sd: 0.5, length: 0.2}}, D: {scale: log}}"
MEASURED_FIELD = ("truth=null", "data=heat.csv", "place=null")
LARGE_FIELD = ("model.grid={x: {end: 1, points: 28}, y: {end: 1, points: 28}}",)
COARSE_BURGERS = ("model.grid.x.points=48", "model.parameters.Re=100", "time.end=0.5", "place.window=null")
PAIRS = "sweep={t1: {end: 4, step: 0.5}, t2: {end: 6, step: 0.5}}"
FIELD_PAIRS = "sweep={t1: {end: 0.3, step: 0.1}, t2: {end: 0.3, step: 0.1}}"
STUDY = "study={vary: {observe.A.noise.sd: [0.01, 0.05], place.times: [[1, 2], [0.5, 4, 7]]}, repeats: 3}"

CONFIGS = (
    "advection_diffusion",
    "burgers",
    "burgers_prior",
    "decay",
    "leak_detection",
    "linear_map",
    "lorenz63",
    "lorenz96",
    "pharmacokinetics",
    "quadratic_decay",
)

CASES = {
    **{f"config/{name}": checked_and_run(f"{name}.yaml") for name in CONFIGS},
    "config/decay_study": fsm("study decay_study.yaml", "study.repeats=8"),
    "config/burgers_study": fsm("study burgers_study.yaml", "study.vary={place.times: [[0.01, 0.05], [0.25, 0.5]]}"),
    # Each integrator, with a given and a chosen step.
    **{
        f"solver/{method}": checked_and_run("twin.yaml", f"solver.method={method}")
        for method in ("auto", "cvodes", "euler", "rk4", "rk8", "ssprk3")
    },
    "solver/given-step": checked_and_run("twin.yaml", "solver.step=0.2"),
    "solver/coarse-step": checked_and_run("twin.yaml", "solver={method: euler, step: 0.25}"),
    "solver/unstable-step": fsm("run twin.yaml", "solver.step=1", "model.parameters.k1=9"),
    "solver/unstable-estimate": fsm("invert fit.yaml", "solver={method: euler, step: 2.5}"),
    "solver/step-refined-at-fit": fsm("invert fit.yaml", "solver.method=rk4", "model.parameters={k1: 0.1, k2: 0.05}"),
    "solver/tolerance-refined-at-fit": fsm("invert fit.yaml", "data=precise.csv", "observe=[A, B]"),
    "solver/tolerances": checked_and_run("twin.yaml", "solver={rtol: 1e-7, atol: 1e-9}"),
    "solver/stiff": checked_and_run("stiff.yaml"),
    "solver/forced": checked_and_run("forced.yaml"),
    "solver/forced-fixed": checked_and_run("forced.yaml", "solver.step=0.1"),
    "solver/map": checked_and_run("map.yaml", "sweep={}"),
    "solver/python": checked_and_run("python.yaml"),
    "solver/differences": checked_and_run("python.yaml", "model.python=rates.py:opaque"),
    "solver/differences-fixed": checked_and_run("python.yaml", "model.python=rates.py:opaque", "solver.step=0.05"),
    "solver/field-adaptive": checked_and_run("heat.yaml", "solver={method: cvodes}"),
    "solver/field-chosen": checked_and_run("plane.yaml", "solver={}"),
    "solver/blow-up": fsm("run twin.yaml", "model.equations.A=k1 * A**2"),
    "solver/undefined": fsm("run twin.yaml", "model.equations.A=-k1 * sqrt(A) - 1"),
    "solver/invariants-estimated": fsm("sensitivities heat.yaml", WITH_SCALAR, "sensitivities.invariants=estimate"),
    "solver/invariants-at-analysis": fsm("run twin.yaml", "linearize=analysis", "place={count: 3}"),
    # Each noise, in a twin and with data.
    "noise/relative": fsm("run fit.yaml", RELATIVE, "place={method: D, count: 2}"),
    "noise/relative-twin": fsm("run twin.yaml", RELATIVE),
    "noise/relative-zero": fsm("invert twin.yaml", RELATIVE, "place.times=[0, 1]"),
    "noise/relative-to-mean": fsm("run heat.yaml", *MEASURED_FIELD, "observe.u.noise={relative_to_mean: 0.05}"),
    "noise/log": fsm("run fit.yaml", LOGARITHMS, "place={method: D, count: 2}"),
    "noise/log-relative": fsm("run fit.yaml", "observe.A={transform: log, noise: {relative: 0.05}}"),
    "noise/log-twin": fsm("run twin.yaml", LOGARITHMS, "place={method: A, count: 2}"),
    "noise/covariance": fsm("run fit.yaml", CORRELATED, "data=pair.csv", "place={method: D, count: 2}"),
    "noise/estimated": fsm("run fit.yaml", "observe=[A, B]", "place={method: D, count: 2}", "invert.profile=true"),
    "noise/partly-estimated": fsm("run fit.yaml", "observe.B={}", "place={method: A, count: 2}"),
    "noise/estimated-with-priors": fsm("run fit.yaml", "observe=[A, B]", PRIORS),
    "noise/no-residual": fsm("run fit.yaml", "observe=[B]", "data=two_rows.csv", "invert.profile=true", "place={}"),
    "noise/sd-column": fsm("run fit.yaml", "data=with_sd.csv", RELATIVE),
    "noise/bad-rows": fsm("invert fit.yaml", "data=late.csv", LOGARITHMS),
    "fit/data": checked_and_run("fit.yaml"),
    "fit/newton": fsm("invert fit.yaml", "invert.method=newton"),
    "fit/lbfgs": fsm("invert fit.yaml", "invert.method=lbfgs", BOUNDED),
    "fit/windows": fsm("invert fit.yaml", "invert.windows=3"),
    "fit/multistart": fsm("invert fit.yaml", "invert.starts=5", BOUNDED),
    "fit/multistart-priors": fsm("invert fit.yaml", "invert.starts=3", PRIORS),
    "fit/profile-and-surface": fsm(
        "invert fit.yaml", "invert={profile: [k1], surface: {controls: [k1, k2], points: 5}}"
    ),
    "fit/on-bound": fsm("invert fit.yaml", "unknowns={k1: {bounds: [0, 0.6]}, k2: {}}", "invert.profile=true"),
    "fit/confounded": fsm("run fit.yaml", *CONFOUNDED, "place={method: D}"),
    "fit/far-guess": fsm("invert fit.yaml", "model.parameters={k1: 500, k2: 0}"),
    "fit/unconverged": fsm("invert fit.yaml", "invert.max_iterations=1"),
    "fit/wrong-model": fsm("invert fit.yaml", "model.equations.B=k1 * A - k2"),
    "fit/guess-blows-up": fsm("run fit.yaml", "model.equations.A=-k1 * A**2", "model.parameters.k1=-0.3"),
    "fit/nothing-to-fit": fsm("invert kinetics.yaml"),
    "fit/conditions": checked_and_run("doses.yaml", "place={method: D, count: 2}"),
    "fit/conditions-fixed-step": fsm("run doses.yaml", "solver.method=rk4", "invert.method=lbfgs"),
    "fit/conditions-given-step": fsm("run doses.yaml", "solver.step=0.25", "model.parameters.dose=3", "place={}"),
    "field/dense": checked_and_run("heat.yaml"),
    "field/matrix-free": fsm("run heat.yaml", "solver.matrix_free=true"),
    "field/with-scalar": fsm("run heat.yaml", WITH_SCALAR, "invert.profile=true"),
    "field/with-scalar-matrix-free": fsm("invert heat.yaml", WITH_SCALAR, "solver.matrix_free=true"),
    "field/truncated": fsm("run heat.yaml", "unknowns=[u]", "invert.truncate=0.1"),
    "field/truncated-matrix-free": fsm(
        "run heat.yaml", "unknowns=[u]", "invert.truncate=0.1", "solver.matrix_free=true"
    ),
    "field/no-prior": fsm("run heat.yaml", "unknowns=[u, v]", "place={method: D, count: 2}", "invert.max_iterations=5"),
    "field/lbfgs": fsm("invert heat.yaml", "invert.method=lbfgs"),
    "field/prior-auto": fsm("run heat.yaml", "unknowns={u: {prior: auto}}", "model.initial.u=0"),
    "field/prior-auto-matrix-free": fsm("invert heat.yaml", "unknowns={u: {prior: auto}}", "solver.matrix_free=true"),
    "field/prior-auto-nonlinear": fsm("invert burgers_prior.yaml", *COARSE_BURGERS),
    "field/data": fsm("run heat.yaml", *MEASURED_FIELD, "place={method: A, choose: sensors, count: 2, times: [0.4]}"),
    "field/multistart": fsm("invert heat.yaml", WITH_SCALAR, "invert.starts=2"),
    **{
        f"place/{method}": fsm("place kinetics.yaml", f"place={{method: {method}}}")
        for method in ("fsm", "D", "A", "E")
    },
    "place/c": fsm("place kinetics.yaml", "place={method: c, target: k1 / k2, count: 2}"),
    "place/Ds": fsm("place kinetics.yaml", "place={method: D, target: k2, count: 2}"),
    "place/forecast": fsm("place kinetics.yaml", "place={method: A, target: {expr: B, time: 9}, count: 2}"),
    "place/rule-with-target": fsm("place kinetics.yaml", "place={target: k1, count: 3, choose: readings}"),
    "place/rule-moves": fsm("place decay.yaml", "linearize=background", "model.parameters.a=0.5"),
    "place/fixed": fsm("place kinetics.yaml", "place={method: D, times: [0.6, 0.6, 3.1], count: 2}"),
    "place/fixed-breaks-spacing": fsm("place kinetics.yaml", "place={times: [1, 1.5], min_spacing: {time: 1}}"),
    "place/replicates": fsm("place kinetics.yaml", "place={method: D, count: 30, replicates: true}"),
    "place/constraints": fsm(
        "place kinetics.yaml", "place={method: A, count: 4, min_spacing: {time: 1}, exclude: t > 2 and t < 4}"
    ),
    "place/budget": fsm(
        "place kinetics.yaml", "place={method: D, choose: readings, cost: 1 + 2 * B + t / 5, budget: 7}"
    ),
    "place/precision": fsm("place kinetics.yaml", "place={method: D, precision: {k2: 0.006}}"),
    "place/precision-by-rule": fsm("place kinetics.yaml", "place={precision: {k1: 0.02}}"),
    "place/precision-missed": fsm("place kinetics.yaml", "place={method: A, count: 1, precision: {k2: 0.006}}"),
    "place/precision-met": fsm("place fit.yaml", "place={method: D, precision: {k2: 1}}"),
    "place/precision-impossible": fsm("place kinetics.yaml", "place={method: D, precision: {k2: 1e-9}}"),
    "place/refined": fsm("place kinetics.yaml", "place={method: D, count: 5, refine: true, replicates: true}"),
    "place/refined-precision": fsm("place kinetics.yaml", "place={method: D, refine: true, precision: {k2: 0.009}}"),
    "place/refined-constraints": fsm(
        "place kinetics.yaml",
        "place={method: A, refine: true, choose: readings, cost: 1 + (t > 3), budget: 4, exclude: t > 1 and t < 1.7}",
    ),
    "place/robust": fsm("place kinetics.yaml", BOUNDED, "place={method: D, count: 3, robust: {draws: 4}}"),
    "place/robust-worst-refined": fsm(
        "place kinetics.yaml", PRIORS, "place={method: A, count: 2, refine: true, robust: {criterion: worst, draws: 3}}"
    ),
    "place/robust-partly": fsm(
        "place kinetics.yaml", "unknowns={k1: {bounds: [0.1, 2]}, k2: {}}", "place={method: E, robust: {draws: 3}}"
    ),
    "place/after-data-at-guess": fsm("run fit.yaml", "linearize=background", "place={count: 2}"),
    "place/after-data-at-analysis": fsm("run fit.yaml", "linearize=analysis", "place={count: 2}"),
    "place/faint": fsm("place kinetics.yaml", RELATIVE, "time={end: 40, step: 1}", "place={method: D, count: 2}"),
    "place/zero-size": fsm("place kinetics.yaml", "unknowns=[k1, B]", "place={method: A, count: 2}"),
    "place/refusals": fsm("place kinetics.yaml", "place={method: c, choose: sensors, min_spacing: {space: 1}}"),
    "place/split-covariance": fsm("place linear_map.yaml", "place.choose=readings"),
    "place/sensors": fsm("place plane.yaml"),
    "place/sensors-by-rule": fsm("place plane.yaml", "place.method=fsm"),
    "place/field-times": fsm("place heat.yaml", "place={method: D}"),
    "place/field-region": fsm(
        "place heat.yaml", "place={method: c, count: 2, target: {expr: u, time: 0.5, region: x > 0.5}}"
    ),
    "place/truncated-basis": fsm("place plane.yaml", *LARGE_FIELD, "place.target={expr: u, time: 0.3, at: [0.5, 0.5]}"),
    "place/unjudged": fsm(
        "place plane.yaml",
        *LARGE_FIELD,
        "place={count: 2}",
        "observe.u.noise={relative_to_mean: 0.1}",
        "model.initial.u=x * y",
    ),
    "sweep/scalars": fsm("sweep kinetics.yaml", PAIRS, "place={method: D, count: 2, window: [1, 5]}"),
    "sweep/priors": fsm("sweep kinetics.yaml", PAIRS, PRIORS, RELATIVE),
    "sweep/log": fsm("sweep kinetics.yaml", PAIRS, LOGARITHMS),
    "sweep/covariance": fsm("sweep kinetics.yaml", PAIRS, CORRELATED),
    "sweep/singular": fsm("sweep kinetics.yaml", PAIRS, *CONFOUNDED),
    "sweep/after-data": fsm("sweep fit.yaml", PAIRS, "linearize=analysis"),
    "sweep/field": fsm("run heat.yaml", FIELD_PAIRS, WITH_SCALAR),
    "sweep/field-truncated": fsm("sweep heat.yaml", FIELD_PAIRS, "unknowns=[u]", "invert.truncate=0.1"),
    "sweep/field-modes": fsm("sweep heat.yaml", FIELD_PAIRS, "sweep.modes=8"),
    "sweep/shards": sharded("sweep kinetics.yaml", PAIRS),
    "study/twin": fsm("study twin.yaml", STUDY),
    "study/shards": sharded("study twin.yaml", STUDY),
    "study/designs": fsm("study kinetics.yaml", "study={vary: {place.method: [fsm, D], seed: [0, 1]}}"),
    "study/data": fsm("study doses.yaml", "study={vary: {model.parameters.k: [0.1, 1]}}"),
    "study/linear-field": fsm("study heat.yaml", "study={vary: {observe.u.noise.sd: [0.01, 0.1]}, repeats: 3}"),
    "study/failing-case": fsm("study twin.yaml", "study={vary: {model.equations.A: [-k1 * A, k1 * A**2]}, repeats: 2}"),
    "study/bad-case": fsm("study twin.yaml", "study={vary: {place.refine: [false, true]}}"),
}
