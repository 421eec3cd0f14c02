"""Every search ends when its time is up. The clock here counts questions, so nothing depends on speed."""

import numpy as np
import pytest
from exact import DUCT_IMPEDANCES as Z

import branchpoint as bp
from branchpoint import budget
from branchpoint.reduced.subspace import Subspace

READINGS = {}


class Clock:
    """Each reading takes a second."""

    def __init__(self):
        self.readings = 0

    def perf_counter(self):
        self.readings += 1
        return self.readings


SEARCHES = {
    "start": {"start": {"impedance": 567 + 478j}},
    "beyond the discs": {"start": {"impedance": 150 + 40j}},
    "taylor": {"start": {"impedance": 567 + 478j}, "method": "taylor"},
    "triple": {"start": {"impedance": 250 + 200j, "upper_impedance": 215 + 155j}, "multiplicity": 3},
    "region": {"region": {"impedance": {"re": (150, 600), "im": (30, 500)}}},
    "tracking": {"start": {"impedance": 567 + 478j}, "over": {"frequency": [200, 300, 900]}},
    "bounds": {"bounds": {"frequency": (150, 300), "height": (0.5, 1.5)}},
}


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize("share", [0.05, 0.5, 0.85])
def test_a_search_stops_within_a_round_and_says_so(linear_duct, monkeypatch, name, share):
    verb, problem = bp.track if name == "tracking" else bp.locate, linear_duct.with_values({"impedance": Z[0]})
    if name not in READINGS:
        monkeypatch.setattr(budget, "time", clock := Clock())
        assert "time limit" not in str(verb(problem, **SEARCHES[name], time_limit=1e9))
        READINGS[name] = clock.readings

    monkeypatch.setattr(budget, "time", clock := Clock())
    limit, late_rounds, enrich = share * READINGS[name], [], Subspace.enrich

    def counted(*given):
        late_rounds.append(clock.readings > limit + 1)
        return enrich(*given)

    monkeypatch.setattr(Subspace, "enrich", counted)
    result = verb(problem, **SEARCHES[name], time_limit=limit)
    assert "time limit" in str(result) and not result.complete
    assert sum(late_rounds) <= 1


def test_tracking_across_meshes(monkeypatch):
    monkeypatch.setattr(budget, "time", clock := Clock())
    heights = []

    def build(height):
        heights.append(height)
        clock.readings += 1e6 * (len(heights) == 3)
        return bp.forms.lined_duct(frequency=200, height=height, elements=20)

    result = bp.track(build, {"impedance": 450 + 350j}, over={"height": np.linspace(1, 1.1, 8)}, time_limit=1e6)
    assert len(heights) == 3 and len(result.exceptional_points) == 2 and "time limit" in result.rejected[0].reason
