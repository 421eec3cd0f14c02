"""A quick slice of the trial in benchmarks/trial."""

import warnings

import pytest
from families import FAMILIES
from judging import judge, solve

import branchpoint as bp


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_answer_is_right_and_complete(name, seed):
    case = FAMILIES[name](seed)
    with warnings.catch_warnings(action="ignore", category=bp.InputWarning):
        faults, _ = judge(case, solve(case))
    assert not faults
