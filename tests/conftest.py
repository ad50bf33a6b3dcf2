import gc

import pytest
import torch
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("support")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # the collector would otherwise search all that was imported, again and again


@pytest.fixture(autouse=True)
def seeded_torch():
    """A new nn.Linear has random weights, which are a warm start."""
    torch.manual_seed(0)
