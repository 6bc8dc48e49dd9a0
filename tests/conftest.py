import gc

import pytest
from hypothesis import settings

from cellfree_sionna.study.running.quiet import load_tensorflow

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
load_tensorflow()


def pytest_collection_finish():
    """All that is loaded by now lives to the end, and tracing makes many objects but little garbage."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def seeded():
    from sionna.phy import config

    config.seed, config.precision = 1, "single"


@pytest.fixture
def double(seeded):
    from sionna.phy import config

    config.precision = "double"
