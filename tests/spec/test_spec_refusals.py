"""Each mistake is refused once, at its key, with its cause and a fix."""

import pytest

from fsmcli.errors import InputError
from fsmcli.spec.load import load

ODE = {
    "model": {"equations": {"x": "a * x"}, "initial": {"x": 1.8}, "parameters": {"a": -0.8, "b": 2}},
    "unknowns": ["x", "a"],
    "time": {"end": 3, "step": 0.1},
}
PDE = {
    "model": {
        "grid": {"x": {"end": 1, "points": 11}},
        "equations": {"u": "a * dxx(u)"},
        "boundary": {"u": {"dirichlet": 0}},
        "initial": {"u": "sin(pi * x)"},
        "parameters": {"a": 1},
    },
    "unknowns": ["u", "a"],
    "time": {"end": 1, "step": 0.1},
}
MAP = {
    "model": {"matrix": [[1, 0.1], [0, 1]], "initial": {"x": [1, 0]}},
    "unknowns": ["x"],
    "time": {"end": 5, "step": 1},
}

# Settings, separated by " ; " | the key blamed | part of the message.
ODE_MISTAKES = """
modle={} | modle | Did you mean 'model'?
parameters={a: 1} | parameters | belongs under 'model'
model.seed=1 | model.seed | belongs at the top level
time={end: 3, stpe: 0.1, step: 1} | time.stpe | Did you mean 'step'?
time={end: 3, stpe: 0.1} | time.stpe | Did you mean 'step'?
time={end: 3, step: 1,5} | time.5 | decimals with a point
time={end: 3, step: 1, start:1} | time.start:1 | space after the colon
model.parameters={a: 0,8} | model.parameters.8 | decimals with a point
place.count=2 ; plce.count=null | plce.count | Did you mean 'place'?
time=null | time | missing
time=[0, 3] | time | expected a mapping
time.step=-0.1 | time.step | above 0
time.step=true | time.step | expected a number
time.step=4 | time.step | longer than the time span
time.step=1e-9 | time.step | output times
time.end=.nan | time.end | finite
time.end=1:30 | time.end | not a number
time.end=0:0.1:3 | time.end | nor a range
time.end=3 h | time.end | without its unit
time.end=2 pi | time.end | '2 * pi'
place.times=data/visits.txt | place.times | takes no file
model.parameters.b=2 * a | model.parameters.b | goes in model.define
observe={x: {noise: {relative: 0.1 * x}}} | observe.x.noise.relative | write the whole sd
time.end=2021-03-04 | time.end | is a date
time.end=1 000 | time.end | no spaces
time.end=3d0 | time.end | exponent with e
time.end=0 | time.end | not after the start
time={start: 1e15, end: 1.00000000001e15, step: 1} | time.start | told apart
name=../up | name | cannot name the output
seed=-1 | seed | at least 0
seed=1.5 | seed | whole number
model=null | model | missing
model.equations=null | model | no dynamics
model.updates={x: x} | model.updates | both equations and updates
model.equations.x=a * xx | model.equations.x | Did you mean 'x'?
model.equations.x=A * x | model.equations.x | Did you mean 'a'?
model.parameters.μ=1 ; model.equations.x=µ | model.equations.x | only looks like
<form>x=1 | <form>x | unknown key
model.equations.x=2x | model.equations.x | write '2 * x'
model.equations.x=epx(x) | model.equations.x | Did you mean 'exp'?
model.equations.x=time * x | model.equations.x | Time is written t
model.equations.x=dx(x) | model.equations.x | needs a grid
model.equations.x=x[0] | model.equations.x | not a vector
model.equations.x=[1] | model.equations.x | expected a number or an expression
model.equations.z=1 | model.initial | 'z' has no initial value
model.initial.z=1 | model.initial.z | not a state
model.initial.x=.nan | model.initial.x | not a finite number
model.initial.x=log(a) | model.initial.x | not a finite number
model.initial.x=x | model.initial.x | the state 'x' cannot be used here
model.initial.x=[1, 2] | model.initial.x | single number
model.initial.x=g ; model.define={g: 2 * h, h: x} | model.initial.x | 'g' depends on the state 'x'
model.define={g: h + 1, h: 2 * g} | model.define.g | cycle: g → h → g
model.define={g: g} | model.define.g | cycle
model.define={a: 1} | model.define.a | already the name of model.parameters.a
model.parameters.t=1 | model.parameters.t | name of time
model.parameters.time=1 | model.parameters.time | name of time
model.parameters.and=1 | model.parameters.and | operator
model.parameters.k-1=1 | model.parameters.k-1 | not a valid name
model.parameters.a=.nan | model.parameters.a | finite
model.parameters.a=1 / 0 | model.parameters.a | finite
model.parameters.a=0,8 | model.parameters.a | decimals with a point
model.parameters.a=2 * b | model.parameters.a | model.define
model.parameters.e=1 ; model.parameters.a=2 * e | model.parameters.a | model.define
model.boundary={x: periodic} | model.boundary | need a grid
truth.parameters.c=1 | truth.parameters.c | not a parameter
truth.initial.a=1 | truth.initial.a | not a state
unknowns=[] | unknowns | empty
unknowns=[x, x] | unknowns | listed twice
unknowns=[x, null] | unknowns | quote
unknowns=[X] | unknowns.X | Did you mean 'x'?
unknowns.a.bounds=[0, 1] | unknowns.a.bounds | outside
unknowns.x.bounds=[null, 1] | unknowns.x.bounds | outside
unknowns.a.bounds=[1, -1] | unknowns.a.bounds | not below
unknowns.a.bounds=[1] | unknowns.a.bounds | too short
unknowns.a.bounds=[-1, 0, 1] | unknowns.a.bounds | Give 2
unknowns.a.scale=log | unknowns.a.scale | no logarithm
unknowns.a.prior=auto | unknowns.a.prior | for a field
unknowns.a.prior=Auto | unknowns.a.prior | Did you mean 'auto'?
unknowns.a.prior={sd: 1, length: 1} | unknowns.a.prior | for a field
solver.method=rk45 | solver.method | Did you mean 'rk4'?
solver={method: cvodes, step: 0.1} | solver.step | own steps
solver={step: 0.1, rtol: 1e-6} | solver.rtol | no effect
solver={step: 1e-12} | solver.step | limit
observe.z={} | observe.z | not a state
observe.time.expr=x | observe.time | name of time
observe.x.noise.sd=-1 | observe.x.noise.sd | above 0
observe.x.noise=0.1 | observe.x.noise | {sd: 0.1}
observe.x.noise={} | observe.x.noise | empty
observe.x.noise.relative_to_mean=0.1 | observe.x.noise.relative_to_mean | field or a vector
observe.x.at=[0.5] | observe.x.at | there is none
linearize=truth | linearize | no truth
linearize=analysis | linearize | nothing to fit
sensitivities.probes=3 | sensitivities.probes | at least 4
sensitivities={invariants: exact, probes: 8} | sensitivities.probes | no probes
place.window=[0, 4] | place.window | outside the time span
place.window=[2, 1] | place.window | ends before
place.times=[1, -1] | place.times | outside the time span
place.times=[1, soon] | place.times.1 | not a number
place.exclude=g > 1 ; model.define.g=x | place.exclude | depends on the state
place={method: c, target: t} | place.target | unknowns and parameters
place={method: c, target: {expr: x, time: 9}} | place.target.time | outside the time span
place={method: c, target: {expr: x, time: 1, at: 0}} | place.target.at | needs a grid
data=absent.csv | data | there is no file
invert.truncate=1 | invert.truncate | below 1
invert={truncate: 0.1, method: lbfgs} | invert.truncate | no truncated SVD
invert.truncate=0.1 ; unknowns.a.prior.sd=1 | invert.truncate | priors
invert.profile=[b] | invert.profile.b | not a scalar unknown
invert.surface=[a, a] | invert.surface.controls | the same
sweep.t1={end: 4, step: 1} | sweep.t1.end | outside the time span
sweep={t1: {end: 3, step: 1e-4}, t2: {end: 3, step: 1e-4}} | sweep | cells
study.vary.a=[1, 2] | study.vary.a | whole dotted key
study.vary.seed=[] | study.vary.seed | empty
study={repeats: 1e7, vary: {seed: [1, 2]}} | study.repeats | limit
time.end.x=1 | time.end.x | has no part
seed | seed | no value
"""
PDE_MISTAKES = """
model.grid.x.points=2 | model.grid.x.points | at least 3
model.grid.x.points=1e9 | model.grid.x.points | at most
model.grid.x.end=0 | model.grid.x.end | above the start
model.grid={x: {end: 1, points: 3000}, y: {end: 1, points: 3000}} | model.grid | limit
model.parameters.x=1 | model.parameters.x | axis
model.equations.u=dyy(u) | model.equations.u | along y
model.equations.u=shift(u, 0, 1) | model.equations.u | along y
model.equations.u=shift(u, 1e9) | model.equations.u | wider than the grid
model.equations.u=y | model.equations.u | unknown name 'y'
model.boundary.v=periodic | model.boundary.v | not a state
model.boundary.u=dirichlet | model.boundary.u | not a boundary condition
model.boundary.u={dirichelt: 0} | model.boundary.u.dirichelt | Did you mean 'dirichlet'?
model.boundary.u={dirichlet: 0, lfet: periodic} | model.boundary.u.lfet | Did you mean 'left'?
model.boundary.u={dirichlet: 0, neumann: 0} | model.boundary.u | exactly one
model.boundary.u={left: {dirichlet: 0}} | model.boundary.u | no condition for right
model.boundary.u.top={neumann: 0} | model.boundary.u.top | no such side
model.boundary.u.left=periodic | model.boundary.u | the left side of 'u' is
model.boundary.u.dirichlet=u | model.boundary.u.dirichlet | state 'u' cannot be used
model.boundary.u.left.neumann=dx(u) | model.boundary.u.left.neumann | cannot be used
model.equations.v=0 ; model.initial.v=0 ; model.boundary.v=periodic | model.boundary.u | not periodic
observe.u={at: [0.5], every: 2} | observe.u.every | both
observe.u.at=[0.5, 1.5] | observe.u.at | outside the grid
observe.u.at=[[0.5, 0.5]] | observe.u.at | 1D grid
unknowns.u={prior: auto, bounds: [0, 2]} | unknowns.u.prior | bounds
unknowns.u.prior={sd: 1, smoothness: 2} | unknowns.u.prior.smoothness | without a length
place={method: c, target: 2 * u} | place.target | only by itself
place={method: c, target: {expr: u, time: 1, region: t > 0}} | place.target.region | cannot be used
invert.surface=[u, a] | invert.surface.controls.u | not a scalar unknown
"""
MAP_MISTAKES = """
model.matrix=[[1, 2]] | model.matrix | square
model.matrix=[[1, 2], [3]] | model.matrix | equally long
model.initial.x=[1, 2, 3] | model.initial.x | 3 entries
model.initial.z=1 | model.initial | one state
model.matrix=null ; model.python=rhs.py | model.python | file.py:function
truth.initial.x=[1] | truth.initial.x | 2 entries
solver.method=rk4 | solver.method | no effect
observe.h.expr=x[2] | observe.h.expr | no entry [2]
observe.h={expr: x, matrix: [[1, 0]]} | observe.h | both
observe.x.noise={sd: 1, covariance: [[1, 0], [0, 1]]} | observe.x.noise | does not combine
observe.x.noise.covariance=[[1, 2], [2, 1]] | observe.x.noise.covariance | not positive definite
observe.x.noise.covariance=[[1, 1], [1, 1]] | observe.x.noise.covariance | not positive definite
observe.x.noise.covariance=[[1, 0.5], [0, 1]] | observe.x.noise.covariance | not symmetric
"""


def cases(base, table):
    return [pytest.param(base, *row.split(" | "), id=row[:60]) for row in table.strip().splitlines()]


@pytest.mark.parametrize(
    ("base", "settings", "key", "message"),
    [*cases(ODE, ODE_MISTAKES), *cases(PDE, PDE_MISTAKES), *cases(MAP, MAP_MISTAKES)],
)
def test_a_mistake_is_reported_once_at_its_key(base, settings, key, message):
    with pytest.raises(InputError) as caught:
        load(base, settings.split(" ; "))
    assert [problem.key for problem in caught.value.problems] == [key], str(caught.value)
    assert message in str(caught.value)
    assert caught.value.problems[0].fix


@pytest.mark.parametrize(
    ("base", "settings"),
    [
        (ODE, "model.parameters.y=1 ; model.parameters.exp=2 ; model.equations.x=exp(exp * y)"),
        (ODE, "model.define={g: h * t, h: b} ; model.initial.x=g + 1"),
        (ODE, "place={cost: 1 + x * t, budget: 9, method: D}"),
        (ODE, "solver={method: rk4, rtol: 1e-6} ; solver.atol=null ; sweep.t1=null"),
        (ODE, "time={end: 0.3, step: 0.1 * 3} ; place.window=[0, 0.1 + 0.2]"),
        (PDE, "model.boundary.u.right.neumann=-a * u + sin(t)"),
        (PDE, "model.equations=null ; model.updates.u=shift(u, -1) ; model.boundary.u=periodic"),
        (PDE, "observe.u.noise={sd: 0.1, relative_to_mean: 0.1}"),
        (MAP, "observe.x.noise.covariance=[[1e-20, 0], [0, 1e20]]"),
        (MAP, "model.initial.x=0 ; observe.h.expr=x[0] * x[1]"),
    ],
)
def test_near_misses_of_a_mistake_are_accepted(base, settings):
    assert load(base, settings.split(" ; ")).spec != load(base).spec


def test_conditions_are_known_parameters(tmp_path):
    (tmp_path / "runs.csv").write_text("t,x,b\n1,1,1\n")
    data = {"file": tmp_path / "runs.csv", "conditions": ["b", "a", "c"]}
    with pytest.raises(InputError) as caught:
        load(ODE | {"data": data})
    causes = {problem.cause for problem in caught.value.problems}
    assert causes == {"'a' is also an unknown", "'c' is not a parameter"}


def test_a_study_of_too_many_cases_is_refused_without_listing_them():
    vary = {f"model.parameters.p{i}": range(100) for i in range(50)}
    with pytest.raises(InputError, match="1e\\+100 cases"):
        load(ODE | {"study": {"vary": vary}})


def test_an_index_into_a_state_without_an_initial_value():
    with pytest.raises(InputError, match="'x' has no initial value"):
        load(MAP, ["model.equations.x=x[0]", "model.initial={}"])


def test_a_long_chain_of_defines_is_refused():
    define = {"g0": "x"} | {f"g{i + 1}": f"g{i} + 1" for i in range(3000)}
    with pytest.raises(InputError, match="nested more than"):
        load(ODE | {"model": ODE["model"] | {"define": define}})
