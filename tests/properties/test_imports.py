"""Random SBML models and PEtab experiments, against direct simulations that follow the formats' own rules."""

import numpy as np
from exchange import Sbml, at_readings, import_problem, simulate
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm


def test_a_network_in_changing_compartments(rng, tmp_path):
    """The reference integrates amounts. One compartment may grow, and an event may resize the other."""
    count = 4
    sizes = rng.uniform(0.5, 3, 2)
    growth = rng.choice([0, 0.3])
    resizing = rng.choice([1, 2.5])
    home = rng.integers(2, size=count)
    is_amount, is_boundary, starts_as_amount = rng.random((3, count)) < [[0.4], [0.25], [0.5]]
    factors = rng.choice([1, 1.5], count)
    amounts = rng.uniform(0.5, 2, count)
    sbml = Sbml(size=sizes[0], factor=1.5).compartment("nucleus", sizes[1])
    if growth and rng.random() < 0.5:
        sbml.rate("cell", growth)
    elif growth:
        sbml.rule("cell", f"{sizes[0]} + {growth} * time")
    for index in range(count):
        start = {"initialConcentration": amounts[index] / sizes[home[index]]}
        if starts_as_amount[index]:
            start = {"initialAmount": amounts[index]}
        sbml.species(
            f"S{index}",
            compartment=("cell", "nucleus")[home[index]],
            hasOnlySubstanceUnits=bool(is_amount[index]),
            boundaryCondition=bool(is_boundary[index]),
            conversionFactor="factor" if factors[index] != 1 else None,
            **start,
        )
    pairs = [rng.choice(count, 2, replace=False) for _ in range(5)]
    rates = rng.uniform(0.1, 0.6, len(pairs))
    for index, (source, sink) in enumerate(pairs):
        law = f"k * S{source}^2 / (1 + S{source} + S{sink})"
        sbml.reaction(f"R{index}", {f"S{source}": -2, f"S{sink}": 1}, law, {"k": rates[index]})
    sbml.event("time >= 1", {"S0": "S1 + 1"} | ({"nucleus": f"{resizing} * nucleus"} if resizing != 1 else {}))

    def divisors(time, scale):
        return np.where(is_amount, 1, np.array([sizes[0] + growth * time, sizes[1] * scale])[home])

    def change(time, held, scale):
        values = held / divisors(time, scale)
        total = np.zeros(count)
        for rate, (source, sink) in zip(rates, pairs, strict=True):
            total[[source, sink]] += np.array([-2, 1]) * rate * values[source] ** 2 / (1 + values[[source, sink]].sum())
        return total * factors * ~is_boundary

    middle = solve_ivp(change, (0, 1), amounts, args=(1,), rtol=1e-10, atol=1e-12).y[:, -1]
    middle[0] = (middle[1] / divisors(1, 1)[1] + 1) * divisors(1, 1)[0]
    end = solve_ivp(change, (1, 3), middle, args=(resizing,), rtol=1e-10, atol=1e-12).y[:, -1]
    found = simulate(tmp_path, sbml, [f"S{index}" for index in range(count)], [0, 3])
    assert_allclose(found, [amounts / divisors(0, 1), end / divisors(3, resizing)], rtol=1e-6)


TARGETS = ("A", "B", "u", "w", "q", "cell")


def run_periods(k, periods, time):
    """A' = u + w − k A and B' = A − B / cell, where the model assigns w = 2 q and B = A + q at the start."""
    first, *later = periods
    values = {"A": 1.0, "u": 0.5, "q": 0.3, "cell": 2.0} | {name: a * k + b for name, (a, b, _) in first[1].items()}
    values.setdefault("w", 2 * values["q"])
    values.setdefault("B", values["A"] + values["q"])
    now = first[0]
    for start, changes in [*(period for period in later if period[0] <= time), (time, {})]:
        matrix = np.array([[-k, 0, values["u"] + values["w"]], [1, -1 / values["cell"], 0], [0, 0, 0]])
        values["A"], values["B"], _ = expm(matrix * min(start - now, 500)) @ [values["A"], values["B"], 1]
        values |= {name: a * k + b + c * values["A"] for name, (a, b, c) in changes.items()}
        now = start
    return values["B"] + 0.1 * values["A"] * values["q"]


def test_experiments_with_periods(rng, tmp_path):
    sbml = Sbml(size=2, k=9, u=0.5, q=0.3, w=None).species("A", 1).species("B").initial("w", "2 * q")
    sbml.initial("B", "A + q").reaction("R", {"A": 1}, "cell * (u + w - k * A)").reaction("J", {"B": 1}, "cell * A - B")
    allowed = rng.choice(TARGETS, 3, replace=False).tolist()
    tables = {
        "parameter": "parameterId | lowerBound | upperBound | nominalValue | estimate\nk | 0 | 9 | 0.7 | true",
        "observable": "observableId | observableFormula | noiseFormula\ny | B + 0.1 * A * q | 1",
        "condition": "conditionId | targetId | targetValue",
        "experiment": "experimentId | time | conditionId",
        "measurement": "observableId | experimentId | time | measurement",
    }
    readings = []
    for name in ("e1", "e2"):
        start = rng.choice([0, 0, 0, 1.5])
        times = [-np.inf] * (rng.random() < 0.6) + [start] + [start + 1] * (rng.random() < 0.4)
        periods = []
        for position, time in enumerate(times):
            changes = {}
            for target in (each for each in allowed if rng.random() < 0.5):
                a, b, c = changes[target] = rng.choice([0, 0.5]), rng.uniform(0.5, 2), position * (rng.random() < 0.2)
                tables["condition"] += f"\n{name}_{position} | {target} | {a} * k + {b}" + f" + {c} * A" * bool(c)
            tables["experiment"] += f"\n{name} | {time} | {f'{name}_{position}' if changes else ''}"
            periods.append((time, changes))
        for time in start + np.array([0, 1, 2.5]):
            tables["measurement"] += f"\ny | {name} | {time} | 0"
            readings.append((periods, time))

    def exact(k):
        return np.array([run_periods(k, periods, time) for periods, time in readings])

    found = at_readings(import_problem(tmp_path, sbml, 2, **tables).spec_path)
    assert_allclose(found.values, exact(0.7), rtol=1e-6)
    assert_allclose(found.matrix()[:, 0], (exact(0.70001) - exact(0.69999)) / 2e-5, rtol=1e-5, atol=1e-6)
