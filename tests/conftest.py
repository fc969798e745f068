from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

import loopwright as lw

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_make_parametrize_id(val, argname):
    """pytest keeps a test's name in an environment variable, which on Windows holds only 32,767 characters."""
    return argname if isinstance(val, str | bytes) and len(val) > 500 else None


@pytest.fixture(scope="session")
def outside():
    """Finds other people's data, which is kept beside the checkout, and skips the test without it."""

    def find(name):
        path = Path(__file__).parents[2] / "shared" / "outside" / name
        if not path.exists():
            pytest.skip(f"the third-party data set {name!r} is not beside this checkout")
        return path

    return find


@pytest.fixture(scope="session")
def wired():
    """Builds a diagram from blocks by name, and from series such as "r e.in1"."""

    def build(blocks, *series, **settings):
        diagram = lw.Diagram("test", **settings)
        for name, block in blocks.items():
            diagram.add(name, block)
        for names in series:
            diagram.connect(*names.split())
        return diagram

    return build
