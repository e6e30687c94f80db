"""`design` on x0 exp(−k t), a model with no spec, against closed forms."""

from dataclasses import replace
from types import SimpleNamespace
from typing import get_args

import numpy as np
import pytest
from toy_model import PoissonNoise, toy_problem

from fsmcli.errors import InputError
from fsmcli.placement import design_problem
from fsmcli.placement.candidates import CandidateSet, DesignRegion
from fsmcli.placement.criteria import CRITERIA, AOptimality, CriterionEntry
from fsmcli.placement.design import design
from fsmcli.placement.options import RULE, DesignOptions, Robustness
from fsmcli.probability.prior import Prior
from fsmcli.spec.schema.place import Place

X0 = 2.0
K = 0.5
SD = 0.1
STEP = 0.25
GRID = STEP * np.arange(33)


def designed(problem=None, region=None, **options):
    problem = problem or toy_problem((X0, K), sd=SD)
    candidates = CandidateSet.of(problem.model, DesignRegion(GRID, STEP, **(region or {})))
    return design(problem, candidates, DesignOptions(**options))


def gramian(times):
    times = np.array(times, dtype=float)
    jacobian = np.column_stack([np.exp(-K * times), -X0 * times * np.exp(-K * times)])
    return jacobian.T @ jacobian / SD**2


def d_efficiency(times):
    return np.sqrt(np.linalg.det(gramian(times)) / np.linalg.det(gramian([0, 1 / K])))


def test_the_d_optimal_times_are_zero_and_the_time_constant():
    result = designed(method="D")
    assessment = result.assessment
    assert result.readings.time.tolist() == [0, 1 / K]
    assert assessment.information.log_det == pytest.approx(2 * np.log(X0 / (np.e * K * SD**2)))
    assert assessment.comparison.efficiency == pytest.approx(1, abs=1e-4)
    assert assessment.shares == pytest.approx({0: 0.5, 1 / K: 0.5})
    assert result.warnings == assessment.warnings == ()


def test_counts_are_best_read_at_zero_and_twice_the_time_constant():
    result = designed(toy_problem((X0, K), noise=PoissonNoise()), method="D")
    assert result.readings.time.tolist() == [0, 2 / K]
    assert result.assessment.sd == pytest.approx(np.sqrt([X0, X0 / np.e**2]))
    assert result.assessment.information.log_det == pytest.approx(2 * np.log(2 / (np.e * K)))


def test_the_rule_reads_at_the_peaks_after_the_start():
    result = designed()
    comparison = result.assessment.comparison
    assert result.readings.time.tolist() == [STEP, 1 / K]
    assert comparison.efficiency == pytest.approx(d_efficiency([STEP, 1 / K]), abs=1e-4)
    assert [score.design for score in comparison.scores] == ["chosen", "rule", "even", "random"]


def test_the_rule_needs_only_the_invariant_for_a_large_problem(monkeypatch):
    monkeypatch.setattr(design_problem, "_QUICK", 0)
    result = designed()
    assert result.readings.time.tolist() == [STEP, 1 / K]
    assert result.assessment.comparison.efficiency is None
    assert result.assessment.information.gramian == pytest.approx(gramian([STEP, 1 / K]))


@pytest.mark.parametrize("method", [RULE, "D"])
def test_fixed_times_are_kept_and_assessed(method):
    result = designed(region={"times": (3.1, 0.6)}, method=method)
    assessment = result.assessment
    assert result.readings.time.tolist() == [0.6, 3.1]
    assert assessment.information.covariance() == pytest.approx(np.linalg.inv(gramian([0.6, 3.1])))
    assert assessment.comparison.efficiency == pytest.approx(d_efficiency([0.6, 3.1]), abs=1e-4)


def test_the_model_runs_for_the_assessment_only_when_it_is_asked_for():
    problem = toy_problem()
    result = designed(problem, region={"times": (1, 2)})
    assert result.work.state_runs == problem.model.work.state_runs == 0
    assert result.assessment is result.assessment
    assert problem.model.work.state_runs > 0


def test_the_work_is_that_of_this_choice_alone():
    problem = toy_problem()
    first = designed(problem, method="D")
    second = designed(problem, method="D")
    assert first.work == second.work
    assert 2 * second.work.state_runs == problem.model.work.state_runs > 0


def test_a_warning_belongs_to_the_choice_or_to_the_assessment():
    result = designed(toy_problem((X0, 0.0)), method="A", count=1)
    assert [message[:6] for message in result.warnings] == ["k is 0"]
    assert [message[:28] for message in result.assessment.warnings] == ["This design cannot determine"]


def test_refined_times_leave_the_grid():
    result = designed(toy_problem((X0, 0.7)), method="D", refine=True)
    assert result.readings.time == pytest.approx([0, 1 / 0.7], abs=1e-5)


def test_a_forecast_is_best_read_itself():
    def forecast(control):
        decay = np.exp(-3 * control[1])
        gradient = np.array([[decay, -3 * control[0] * decay]])
        return SimpleNamespace(labels=("x(3)",), values=np.array([control[0] * decay]), jacobian=gradient)

    result = designed(method="c", count=1, target=forecast)
    assert result.readings.time.tolist() == [3]
    assert result.assessment.target_variances == pytest.approx({"x(3)": SD**2})


def test_the_data_in_hand_count():
    result = designed(toy_problem((X0, K), sd=SD, times=[0.0], values=[X0]), method="D", count=1)
    assert result.readings.time.tolist() == [1 / K]
    assert result.assessment.given == 1
    assert result.assessment.information.gramian == pytest.approx(gramian([0, 1 / K]))


def test_a_precision_sets_the_count():
    """With m readings at each of 0 and 1/k, var(k) = (1 + e²) (k sd / x0)² / m."""
    sd_of_pair = np.sqrt(1 + np.e**2) * K * SD / X0
    result = designed(region={"replicates": True}, method="D", precision={"k": 1.001 * sd_of_pair / np.sqrt(3)})
    assert result.assessment.fewest == len(result.members)
    assert len(result.members) in (5, 6)  # Of five, the odd one may go to either time.
    assert result.assessment.warnings == ()


def test_a_budget_is_spent_outside_what_is_excluded():
    region = {
        "exclude": lambda readings: readings.time > 1,
        "cost": lambda readings: np.full(len(readings), 1.5),
        "budget": 7,
        "replicates": True,
    }
    assert designed(region=region, method="D").readings.time.tolist() == [0, 0, 1, 1]


def test_a_robust_design_is_for_the_mean_rate():
    """log det G is linear in k, so its mean over the draws is its value at their mean."""
    problem = toy_problem((X0, 0.25))
    start, rate = problem.controls.unknowns
    problem.model.controls = replace(problem.controls, unknowns=(start, replace(rate, bounds=(0.2, 0.8))))
    problem = replace(problem, prior=Prior(problem.controls, {}))
    result = designed(problem, method="D", count=2, robust=Robustness("average", draws=8))
    efficiency = result.assessment.comparison.robust
    assert result.readings.time.tolist() == [0, 1 / 0.5]
    assert "keeps x0 fixed" in result.warnings[0]
    assert efficiency.worst < efficiency.average < 1


def test_fixed_times_that_break_a_limit_are_refused():
    with pytest.raises(InputError, match=r"place\.min_spacing\.time"):
        designed(region={"times": (1, 1.5), "time_gap": 1})


def test_a_criterion_needs_only_a_class_and_a_row(monkeypatch):
    class DoubledVariance(AOptimality):
        def loss(self, target_root):
            return super().loss(np.sqrt(2) * target_root)

        def losses_after_adding(self, candidates, root, target_root):
            return super().losses_after_adding(candidates, root, np.sqrt(2) * target_root)

        def smoothed(self, variances, sharpness):
            return super().smoothed(2 * variances, sharpness)

    monkeypatch.setitem(CRITERIA, "doubled", CriterionEntry(DoubledVariance))
    result = designed(method="doubled")
    assert result.assessment.criterion == "doubled"
    assert result.members == designed(method="A").members


def test_a_spec_can_name_every_criterion():
    assert set(get_args(Place.model_fields["method"].annotation)) == {RULE, *CRITERIA}
