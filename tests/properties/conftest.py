"""Properties that must hold on random problems, against references that share no code with `fsmcli`.

A test that takes `rng` runs once for each seed. The suite uses a few fixed seeds. `make properties` uses many new
ones, through FSM_SEEDS=FIRST:COUNT. To repeat the failure `test_name[1234]`, set FSM_SEEDS=1234:1.
"""

import os

import numpy as np
import pytest


def pytest_generate_tests(metafunc):
    if "rng" in metafunc.fixturenames:
        first, count = map(int, os.environ.get("FSM_SEEDS", "0:4").split(":"))
        metafunc.parametrize("rng", range(first, first + count), indirect=True)


@pytest.fixture
def rng(request):
    return np.random.default_rng(request.param)
