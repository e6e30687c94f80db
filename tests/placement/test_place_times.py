"""`fsm place` on small systems, against published designs and closed forms."""

from itertools import combinations
from pathlib import Path

import h5py
import numpy as np
import pytest

UNIT_NOISE = {"observe.x.noise": {"sd": 1}}
COARSE = UNIT_NOISE | {"time.step": 0.25, "solver": {"rtol": 1e-10}}
AREA = "s * (1 / e - 1 / a)"


def decay_rows(times, x=2.0, a=-1.0):
    times = np.asarray(times, dtype=float)
    return np.column_stack([np.exp(a * times), x * times * np.exp(a * times)])


def decay_covariance(times):
    return np.linalg.inv(decay_rows(times).T @ decay_rows(times))


@pytest.mark.parametrize(
    ("example", "linearize", "times"),
    [
        ("decay", "truth", [0.1, 1.0]),
        ("decay", "background", [0.1, 1.25]),
        ("quadratic_decay", "truth", [0.1, 0.5]),
        ("quadratic_decay", "background", [0.1, 0.76]),
    ],
)
def test_the_rule_gives_the_papers_times(fsm_place, example, linearize, times):
    assert fsm_place(example, {"linearize": linearize})["times"] == pytest.approx(times)


@pytest.mark.parametrize(("noise", "best", "efficiency"), [({"sd": 1}, 1.1, 0.995), ({"relative": 0.1}, 3, 0.31)])
def test_the_rule_against_the_d_optimum(fsm_place, noise, best, efficiency):
    settings = {"observe.x.noise": noise}
    assert fsm_place("decay", settings)["efficiency"] == pytest.approx(efficiency, abs=6e-4)
    optimum = fsm_place("decay", settings | {"place.method": "D"})
    assert optimum["times"] == pytest.approx([0.1, best])
    assert optimum["efficiency"] > 0.9999
    rivals = {row["design"]: row for row in optimum["comparison"]}
    assert rivals["rule"]["relative"] == pytest.approx(efficiency, abs=6e-4)
    assert rivals["chosen"]["log_det"] == pytest.approx(optimum["log_det"])


def test_coinciding_peaks_move_apart(fsm_place):
    placed = fsm_place("decay", UNIT_NOISE | {"truth.parameters.a": 1})
    assert placed["times"] == pytest.approx([2, 3])
    assert placed["rank"] == 2
    assert "raises the rank" in placed["warnings"]


@pytest.mark.parametrize("method", ["fsm", "D", "A", "E"])
def test_a_product_of_unknowns_is_named(fsm_place, method):
    model = {"equations": {"x": "a * b * x"}, "initial": {"x": 2}, "parameters": {"a": -1, "b": 0.5}}
    placed = fsm_place("decay", {"model": model, "unknowns": ["x", "a", "b"]}, method=method)
    assert (placed["rank"], placed["undetermined"], placed["efficiency"]) == (2, ["a", "b"], None)
    assert "No choice of observations can determine a, b" in placed["warnings"]


@pytest.mark.parametrize("count", [1, 5])
def test_the_rule_keeps_to_a_count_and_to_constraints(fsm_place, count):
    times = fsm_place("decay", count=count, exclude="abs(t - 1) < 0.25", min_spacing={"time": 0.5})["times"]
    assert len(times) == count
    assert all(time > 0 and abs(time - 1) > 0.249 for time in times)
    assert np.all(np.diff(times) > 0.499)


def test_the_published_d_optimal_samples(fsm_place):
    placed = fsm_place("pharmacokinetics")
    assert placed["times"] == pytest.approx([0.2288, 1.3886, 18.417], rel=3e-4)
    assert placed["log_det"] == pytest.approx(10.68453, abs=1e-4)
    assert 0.9999 < placed["efficiency"] <= 1


def test_the_published_singular_c_optimal_samples(fsm_place):
    placed = fsm_place("pharmacokinetics", method="c", target=AREA, count=74, replicates=True, refine=True)
    times, repeats = np.unique(placed["times"], return_counts=True)
    assert times == pytest.approx([0.2327, 17.633], rel=1e-3)
    assert repeats.tolist() == [1, 73]
    assert 74 * placed["target_variance"] == pytest.approx(2194, rel=1e-3)
    assert (placed["rank"], placed["std"]["a"]) == (2, None)


def test_the_d_optimal_times_for_an_intermediate_product(fsm_place):
    model = {
        "equations": {"A": "-k1 * A", "C": "k1 * A - k2 * C"},
        "initial": {"A": 1, "C": 0},
        "parameters": {"k1": 0.7, "k2": 0.2},
    }
    settings = {"model": model, "unknowns": ["k1", "k2"], "time": {"end": 20, "step": 0.5}}
    placed = fsm_place("pharmacokinetics", settings, method="D", refine=True)
    assert placed["times"] == pytest.approx([1.229471, 6.857689], rel=1e-4)


def test_refined_times_stop_at_their_constraints(fsm_place):
    limits = {"method": "D", "count": 2, "refine": True, "window": [0.13, 3]}
    assert fsm_place("decay", COARSE, **limits)["times"] == pytest.approx([0.13, 1.13], abs=1e-4)
    for more, second in [
        ({"exclude": "t > 0.6 and t < 1.21"}, 1.21),
        ({"min_spacing": {"time": 1.4}}, 1.53),
        ({"cost": "t", "budget": 1.03}, 0.9),
    ]:
        assert fsm_place("decay", COARSE, **limits, **more)["times"] == pytest.approx([0.13, second], abs=1e-4)


@pytest.mark.parametrize(
    ("place", "measure"),
    [
        ({"method": "A"}, lambda c: c[0, 0] / 4 + c[1, 1]),
        ({"method": "E"}, lambda c: np.linalg.eigvalsh(c / np.outer([2, 1], [2, 1]))[-1]),
        ({"method": "D", "target": "a"}, lambda c: c[1, 1]),
        ({"method": "c", "target": "x * a"}, lambda c: [-1, 2] @ c @ [-1, 2]),
        ({"method": "c", "target": {"expr": "x", "time": 2.1}}, lambda c: [1, 4.2] @ c @ [1, 4.2]),
    ],
)
def test_each_criterion_and_the_judgement_of_fixed_times(fsm_place, place, measure):
    best = min(measure(decay_covariance(times)) for times in combinations(np.arange(13) / 4, 3))
    assert measure(decay_covariance(fsm_place("decay", COARSE, count=3, **place)["times"])) == pytest.approx(best)
    judged = fsm_place("decay", COARSE, times=[0.5, 2.5, 3], **place)
    assert judged["efficiency"] == pytest.approx(best / measure(decay_covariance([0.5, 2.5, 3])), rel=1e-4)


@pytest.mark.parametrize("method", ["A", "E"])
@pytest.mark.parametrize("offset", [0, 0.5])
def test_no_design_depends_on_units(fsm_place, method, offset):
    def times(unit):
        model = {"equations": {"x": f"a * x + b / {unit}"}, "initial": {"x": 2}}
        settings = {"model": model | {"parameters": {"a": -1, "b": offset * unit}}, "unknowns": ["x", "a", "b"]}
        return fsm_place("decay", COARSE | settings, method=method, count=4)["times"]

    assert times(1) == times(1e7)


def test_a_budget_without_a_count_is_spent(fsm_place):
    placed = fsm_place("decay", COARSE, method="D", cost="1 + t", budget=6)
    grid = np.arange(13) / 4
    affordable = [each for n in (2, 3, 4) for each in combinations(grid, n) if n + sum(each) <= 6]
    assert placed["times"] == list(min(affordable, key=lambda each: np.linalg.det(decay_covariance(each))))
    assert placed["cost"] == pytest.approx(placed["count"] + sum(placed["times"]))


def test_the_fewest_that_reach_a_precision(fsm_place):
    placed = fsm_place("decay", COARSE, method="c", target="a", replicates=True, precision={"a": 0.5})
    assert placed["std"]["a"] <= 0.5
    assert placed["count"] == placed["fewest"]
    with h5py.File(placed["output"]) as file:
        counts, sd = file["place/count"][:], file["place/precision"][:, 1]
    assert sd[counts == placed["fewest"]] == pytest.approx(placed["std"]["a"])
    assert np.isnan(sd[0])
    assert np.all(np.diff(sd[1:]) < 0)
    one_fewer = fsm_place("decay", COARSE, method="c", target="a", replicates=True, count=placed["count"] - 1)
    assert one_fewer["std"]["a"] > 0.5


def test_robust_designs_trade_the_average_for_the_worst(fsm_place):
    settings = COARSE | {"unknowns": {"x": {}, "a": {"bounds": [-4, -0.3]}}}
    average, worst = (
        fsm_place("decay", settings, method="D", count=3, robust={"criterion": word, "draws": 6})
        for word in ("average", "worst")
    )
    assert worst["robust"]["worst"] >= average["robust"]["worst"]
    assert worst["robust"]["average"] <= average["robust"]["average"] < 1
    assert "keeps x fixed" in worst["warnings"]


def test_the_next_observation_adds_to_the_data(fsm_place):
    old = [0.0, 0.1, 0.2]
    Path("data.csv").write_text("time,x\n" + "".join(f"{t},{2 * np.exp(-t)}\n" for t in old))
    settings = COARSE | {"truth": None, "linearize": None, "data": "data.csv"}
    placed = fsm_place("decay", settings, method="D")
    best = min(np.arange(13) / 4, key=lambda t: np.linalg.det(decay_covariance([*old, t])))
    assert (placed["times"], placed["given"]) == ([best], 3)
    assert placed["std"]["a"] ** 2 == pytest.approx(decay_covariance([*old, best])[1, 1], rel=1e-5)


def test_zero_noise_is_never_infinite_weight(fsm_place):
    settings = {"observe.C.noise": {"relative": 0.1}, "time.step": 0.5}
    placed = fsm_place("pharmacokinetics", settings, method="D")
    assert min(placed["times"]) > 0
    assert "observe.C.noise.sd" in placed["warnings"]
    assert "observe.C.noise.sd" in fsm_place("pharmacokinetics", settings, refused=True, times=[0, 1, 9])


def test_the_forecast_example(fsm_place):
    placed = fsm_place("lorenz63")
    assert len(placed["observations"]) == 6
    assert np.diff(placed["times"]).min() > 0.0499
    assert placed["efficiency"] > 0.95
    assert all(row["relative"] < 0.9 for row in placed["comparison"][1:])


@pytest.mark.parametrize(
    ("place", "key"),
    [
        ({"count": 400}, "count"),
        ({"count": 5, "min_spacing": {"time": 1}}, "min_spacing.time"),
        ({"method": "D", "count": 3, "cost": "1 + t", "budget": 3}, "budget"),
        ({"exclude": "t >= 0"}, "exclude"),
        ({"window": [0.101, 0.102]}, "window"),
        ({"times": [0.1, 2], "window": [0, 1]}, "window"),
        ({"times": [0.1, 2], "exclude": "t > 1"}, "exclude"),
        ({"times": [0.1, 0.2], "min_spacing": {"time": 1}}, "min_spacing.time"),
        ({"times": [0.1, 0.2], "budget": 1}, "budget"),
        ({"cost": "t - 1"}, "cost"),
        ({"method": "c"}, "target"),
        ({"method": "c", "target": ["x", "a"]}, "method"),
        ({"refine": True}, "refine"),
        ({"method": "D", "robust": "worst"}, "robust"),
        ({"choose": "sensors"}, "choose"),
        ({"min_spacing": {"space": 1}}, "min_spacing.space"),
        ({"precision": {"b": 1}}, "precision.b"),
        ({"method": "D", "precision": {"a": 1e-9}}, "precision"),
    ],
)
def test_an_impossible_request_names_its_key(fsm_place, place, key):
    assert f"place.{key}:" in fsm_place("decay", refused=True, **place)


def test_data_that_reach_the_precision_need_no_more(fsm_place):
    Path("data.csv").write_text("time,x\n" + "".join(f"{t},{2 * np.exp(-t)}\n" for t in (0, 1, 2)))
    settings = COARSE | {"truth": None, "linearize": None, "data": "data.csv"}
    placed = fsm_place("decay", settings, method="D", precision={"a": 10})
    assert (placed["fewest"], placed["linearized_at"]) == (0, "analysis")
    assert "data already reach" in placed["warnings"]


@pytest.mark.parametrize("observed", [{"transform": "log", "noise": {"sd": 0.1}}, {"noise": {"relative": 0.1}}])
def test_a_design_stays_above_round_off_and_owns_up_to_faint_readings(fsm_place, observed):
    placed = fsm_place("decay", {"observe.x": observed, "time": {"end": 80, "step": 1}, "sweep": None}, method="D")
    assert placed["times"] == [0, 32]  # exp(-33) is below 1e-14
    assert "reads x at t = 32, at 1e-14 of its peak" in placed["warnings"]


def test_growth_from_very_little_is_not_round_off(fsm_place):
    settings = {"observe.x": {"transform": "log"}, "time": {"end": 40, "step": 1}, "truth.parameters.a": 1}
    placed = fsm_place("decay", settings | {"sweep": None}, method="D")
    assert (placed["times"], placed["warnings"]) == ([0, 40], "")


@pytest.mark.parametrize("budget", [11, 12, 13, 22])
def test_a_budget_buys_a_dear_reading_where_that_beats_many_cheap_ones(fsm_place, budget):
    observe = {"x": {"noise": {"sd": 0.1}}, "lab": {"expr": "x", "noise": {"sd": 0.02}}}
    settings = {"observe": observe, "time.step": 0.2, "solver": {"rtol": 1e-10}}
    found = fsm_place("decay", settings, method="D", choose="readings", cost="1 + 9 * lab", budget=budget)
    rows = decay_rows(np.linspace(0, 3, 16))
    blocks, best = np.einsum("ij,ik->ijk", rows, rows), -np.inf
    for dear in range(1, budget // 10 + 1):
        lab, cheap = (blocks[list(combinations(range(16), n))].sum(axis=1) for n in (dear, budget - 10 * dear))
        best = max(best, np.linalg.slogdet(lab[:, None] / 0.02**2 + cheap / 0.1**2)[1].max())
    assert found["log_det"] == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("wanted", [1.2, 1.05])
def test_the_fewest_for_a_precision_may_lie_off_the_grid(fsm_place, wanted):
    settings = COARSE | {"time.step": 3}
    least = np.sqrt(decay_covariance([0, 1])[1, 1])
    found = fsm_place("decay", settings, method="D", refine=True, precision={"a": wanted * least})
    assert found["fewest"] == 2 and found["times"] == pytest.approx([0, 1], abs=1e-3)


def test_refined_times_stop_at_a_step_in_the_cost(fsm_place):
    found = fsm_place("decay", COARSE, method="D", count=2, refine=True, cost="where(t < 0.9, 1, 6)", budget=5)
    assert found["times"] == pytest.approx([0, 0.9], abs=1e-6) and found["cost"] == 2


def test_refining_never_gives_up_the_precision(fsm_place):
    found = fsm_place("decay", COARSE, method="D", precision={"a": 0.928}, refine=True, min_spacing={"time": 0.3})
    assert len(found["times"]) == found["fewest"] == 5
    assert np.sqrt(decay_covariance(found["times"])[1, 1]) <= 0.928


def test_the_rule_keeps_enough_of_the_budget_for_full_rank(fsm_place):
    found = fsm_place("decay", COARSE, method="fsm", cost="where(t < 0.4, 7, 2)", budget=8)
    assert found["times"] == [0.5, 1]
