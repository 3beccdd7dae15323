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


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="add the tests that need [test-full]")


def pytest_ignore_collect(collection_path, config):
    return (collection_path.name == "full" and not config.getoption("--full")) or None


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--full"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("full")])
        items[:] = [item for item in items if not item.get_closest_marker("full")]


@pytest.fixture(params=_core.instruction_sets())
def each_instruction_set(request):
    default = _core.instruction_set()
    _core.use_instruction_set(request.param)
    yield request.param
    _core.use_instruction_set(default)
