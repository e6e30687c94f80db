"""Random networks reach the steady state that thermodynamics, a Markov chain's formula or SciPy gives them."""

import numpy as np
from models import linearized, ode
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import null_space
from scipy.optimize import brentq

AT_REST = {"place": {"times": ["inf"]}}


def complex_step(function, point):
    """The Jacobian by the logarithms of the arguments."""
    return np.column_stack([function(point * (1 + 1e-30j * unit)).imag * 1e30 for unit in np.eye(len(point))])


def stationary(rates):
    """The algorithm of Grassmann, Taksar and Heyman, which subtracts nothing."""
    rates = rates.copy()
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    shares = np.ones(len(rates), dtype=rates.dtype)
    for state in range(1, len(rates)):
        shares[state] = shares[:state] @ rates[:state, state]
    return shares / shares.sum()


def test_a_closed_linear_network_in_any_units(rng):
    size = rng.integers(2, 7)
    links = [(i, j) for i in range(size) for j in range(size) if j == (i + 1) % size or (i != j and rng.random() < 0.3)]
    values = 10 ** rng.uniform(-3, 3, len(links) + 1)
    units = 10 ** rng.uniform(-6, 6, size)
    equations = dict.fromkeys((f"x{i}" for i in range(size)), "0")
    for i, j in links:
        equations[f"x{i}"] += f" - k{i}{j} * x{i}"
        equations[f"x{j}"] += f" + k{i}{j} * x{i} * {units[j] / units[i]}"
    parameters = dict(zip([*(f"k{i}{j}" for i, j in links), "total"], values.tolist(), strict=True))
    initial = dict.fromkeys(equations, 0) | {"x0": f"total * {units[0]}"}

    def expected(values):
        rates = np.zeros((size, size), dtype=values.dtype)
        rates[tuple(np.transpose(links))] = values[:-1]
        return values[-1] * stationary(rates)

    state, jacobian = linearized(ode(equations, initial, parameters, list(parameters), 1, **AT_REST), [np.inf])
    scales = units * expected(values)
    assert_allclose(state[0], scales, rtol=1e-6)
    assert_allclose(
        jacobian[0] * values / scales[:, None], complex_step(expected, values) / (scales / units)[:, None], atol=1e-6
    )


def test_competing_ligands_by_kinetics_and_by_algebra(rng):
    """Both forms have the same equilibrium, in which one equation gives the free receptor."""
    count = rng.integers(1, 4)
    affinities, totals, speeds = 10 ** rng.uniform(-2, 2, (3, count))
    receptor = 10 ** rng.uniform(-2, 2)
    parameters = {f"K{i}": value for i, value in enumerate(affinities.tolist())} | {"total": receptor}
    fluxes = {f"v{i}": f"{speeds[i]} * (R * L{i} - K{i} * C{i})" for i in range(count)}
    equations = {"R": "-" + " - ".join(fluxes)}
    initial = {"R": "total"}
    algebraic = {"R": "R - total" + "".join(f" + C{i}" for i in range(count))}
    for i in range(count):
        equations |= {f"L{i}": f"-v{i}", f"C{i}": f"v{i}"}
        initial |= {f"L{i}": float(totals[i]), f"C{i}": 0}
        algebraic |= {f"L{i}": f"L{i} + C{i} - {totals[i]}", f"C{i}": f"v{i}"}
    kinetic = ode(equations, initial, parameters, list(parameters), 10 ** rng.uniform(-3, 3), observe=["R"])
    kinetic["model"] |= {"define": fluxes, "equilibrate": True}
    guesses = {name: 10 ** rng.uniform(-4, 4) for name in algebraic}
    model = {"algebraic": algebraic, "define": fluxes, "initial": guesses, "parameters": parameters}
    timeless = {"model": model, "unknowns": list(parameters), "observe": ["R"]}

    free = brentq(lambda r: r + np.sum(totals * r / (affinities + r)) - receptor, 0, receptor, xtol=1e-300)
    shares = totals / (affinities + free) ** 2
    slopes = np.append(shares * free, 1) / (1 + shares @ affinities)
    values = np.append(affinities, receptor)
    for spec in (kinetic, timeless):
        with np.errstate(all="ignore"):
            state, jacobian = linearized(spec, [0])
        assert_allclose(state.item(), free, rtol=1e-7)
        assert_allclose(jacobian.ravel() * values / free, slopes * values / free, rtol=1e-6, atol=1e-7)


def test_competitors_end_where_a_long_run_does(rng):
    """Symmetric Lotka–Volterra competition has many stable states, and always reaches one."""
    size = rng.integers(2, 5)
    competition = np.triu(rng.uniform(0.3, 2, (size, size)), 1)
    competition += competition.T + np.eye(size)
    growth = rng.uniform(0.7, 1.3, size)
    start = rng.uniform(0.01, 1, size)
    equations = {
        f"x{i}": f"x{i} * (r{i}" + "".join(f" - {competition[i, j]} * x{j}" for j in range(size)) + ")"
        for i in range(size)
    }
    parameters = {f"r{i}": value for i, value in enumerate(growth.tolist())}
    initial = dict(zip(equations, start.tolist(), strict=True))
    state, jacobian = linearized(ode(equations, initial, parameters, list(parameters), 1, **AT_REST), [np.inf])

    run = solve_ivp(
        lambda t, u: growth - competition @ np.exp(u), (0, 1e6), np.log(start), "LSODA", rtol=1e-9, atol=1e-9
    )
    alive = np.ix_(*[run.y[:, -1] > -30] * 2)
    inverse = np.zeros((size, size))
    inverse[alive] = np.linalg.inv(competition[alive])
    assert_allclose(state[0], inverse @ growth, atol=1e-8)
    assert_allclose(jacobian[0], inverse, rtol=1e-6, atol=1e-8)


def test_a_reversible_network_ends_at_its_least_free_energy(rng):
    """With detailed balance, x = exp(Lᵀλ) c, where the multipliers λ give the conserved totals L x their values."""
    size = rng.integers(3, 8)
    levels = 10 ** rng.uniform(-2, 2, size)
    start = 10 ** rng.uniform(-2, 2, size)
    equations = dict.fromkeys((f"x{i}" for i in range(size)), "0")
    stoichiometry = np.zeros((rng.integers(1, size), size))
    for row in stoichiometry:
        a, b, c = rng.choice(size, 3, replace=False)
        row[[a, b, c]] = -1, -1, 1
        flux = f"{10 ** rng.uniform(-3, 3)} * (x{a} * x{b} - {levels[a] * levels[b] / levels[c]} * x{c})"
        for species in (a, b, c):
            equations[f"x{species}"] += f" + {row[species]} * {flux}"
    initial = dict(zip(equations, start.tolist(), strict=True))
    state, jacobian = linearized(ode(equations, initial, {}, list(initial), 1, **AT_REST), [np.inf])

    laws = null_space(stoichiometry).T
    assert_allclose(stoichiometry @ np.log(state[0] / levels), 0, atol=1e-7)
    assert_allclose(laws @ state[0], laws @ start, atol=1e-8 * start.max())
    weighted = state[0][:, None] * laws.T
    assert_allclose(jacobian[0], weighted @ np.linalg.solve(laws @ weighted, laws), rtol=1e-6, atol=1e-7)


def test_a_drug_that_binds_at_once_is_cleared_as_its_integral_says(rng):
    """With total = z + B z / (K + z) and total' = −k z, the time is a closed form of the free amount z."""
    sites, affinity, first = 10 ** rng.uniform(-2, 2, 3)
    free = first * np.sort(10 ** rng.uniform(-3, 0, 3))[::-1]

    def primitive(z):
        return np.log(z) + sites / affinity * np.log(z / (affinity + z)) + sites / (affinity + z)

    times = primitive(first) - primitive(free)
    initial = {"total": first + sites * first / (affinity + first), "z": 10 ** rng.uniform(-6, 6)}
    spec = ode({"total": "-k * z"}, initial, {"k": 1}, ["k"], float(times[-1]), observe=["z"])
    spec["model"]["algebraic"] = {"z": f"z + {sites} * z / ({affinity} + z) - total"}
    with np.errstate(all="ignore"):
        values, jacobian = linearized(spec, times)
    assert_allclose(values.ravel(), free, rtol=1e-6)
    assert_allclose(jacobian.ravel(), -times * free / (1 + sites * affinity / (affinity + free) ** 2), rtol=1e-6)
