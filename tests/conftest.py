import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The ranks of a test share their cores with other tests, so a rank that waits had better sleep.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from support import RESIDENTS, reference_cell  # noqa: E402

import branchpoint as bp  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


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
