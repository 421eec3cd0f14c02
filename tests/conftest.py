import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A test may have fewer cores than ranks, so a rank that waits hands its core over at once.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "4")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from support.browser import browser, opened  # noqa: E402, F401
from support.commands import RESIDENTS  # noqa: E402
from support.models import reference_cell  # noqa: E402

import branchpoint as bp  # noqa: E402

gc.set_threshold(20_000)  # by default a twenty-fifth of the run goes to looking through what pytest holds
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure(config):
    """Each worker gets cores of its own. On a shared one, a rank would hand it to another test, not to its partner."""
    if (worker := getattr(config, "workerinput", None)) and hasattr(os, "sched_setaffinity"):
        cores, number = sorted(os.sched_getaffinity(0)), int(worker["workerid"].removeprefix("gw"))
        if len(cores) >= (count := worker["workercount"]):
            os.sched_setaffinity(0, cores[number % count :: count])


def pytest_sessionfinish():
    for resident in RESIDENTS.values():
        resident.close()


@pytest.fixture(scope="session")
def duct():
    """Accurate to about 1e-12."""
    return bp.forms.lined_duct(frequency=200, height=1.0, degree=4)


@pytest.fixture(scope="session")
def linear_duct():
    """The paper's discretisation."""
    return bp.forms.lined_duct(frequency=200, height=1.0, elements=100, degree=1)


@pytest.fixture(scope="session")
def coarse_cell():
    return reference_cell(0.005)
