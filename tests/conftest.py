import os

import pytest
from hypothesis import HealthCheck, settings

from mvr import _core

os.environ["MPLBACKEND"] = "Agg"  # no windows on a desktop, here or in a subprocess

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(params=_core.instruction_sets())
def each_instruction_set(request):
    default = _core.instruction_set()
    _core.use_instruction_set(request.param)
    yield request.param
    _core.use_instruction_set(default)
