"""The cases of a factorial design, and the tasks that run them."""

import pickle

import numpy as np
import pytest

from fsmcli.batch.case_tasks import CaseTasks, stack_repeats
from fsmcli.batch.factorial import FactorialDesign
from fsmcli.errors import NumericalError


def prepare_reciprocal(case):
    if case["a"] == 0:
        raise NumericalError("a is 0")
    return lambda repeats: stack_repeats([{"message": "", "failed": False, "value": 1 / case["a"]} for _ in repeats])


@pytest.mark.parametrize("repeats", [1, 33, 101, 2000])
def test_the_tasks_hold_each_repeat_of_each_case_once(repeats):
    design = FactorialDesign({"a": [1, 2], "b": ["x", "y", "z"]}, repeats)
    located = map(design.locate, range(design.task_count))
    runs = [(number, repeat) for number, some in located for repeat in some]
    assert runs == list(np.ndindex(6, repeats))
    assert [design.case(number) for number in range(6)] == design.cases()


def test_a_failed_case_leaves_the_next_alone_and_a_prepared_case_is_not_sent():
    tasks = CaseTasks(FactorialDesign({"a": [0, 4]}, 1), prepare_reciprocal, isolated=False)
    assert tasks(0)["message"] == ["a is 0"]
    assert tasks(1)["value"] == [0.25]
    assert pickle.loads(pickle.dumps(tasks))(1)["value"] == [0.25]


def test_a_failed_repeat_is_nan():
    stacked = stack_repeats([{"message": "no", "failed": True}, {"message": "", "failed": False, "c": np.ones(2)}])
    np.testing.assert_array_equal(stacked["c"], [[np.nan, np.nan], [1, 1]])
    assert stacked["message"] == ["no", ""]


def test_warnings_that_differ_in_their_numbers_are_one():
    design = FactorialDesign({"a": [1, 2]}, 1)
    pooled = design.pool_warnings({1: ["Same.", "It is 7."], 0: ["Same.", "It is 5."]})
    assert pooled == ["Same.", "a = 1 (and 1 more): It is 5."]
