import os
from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared"


def pytest_runtest_setup(item):
    if item.get_closest_marker("conformance") and not SHARED.is_dir():
        refuse = pytest.fail if os.environ.get("UQLAB_REQUIRE_CONFORMANCE") else pytest.skip
        refuse("The reference material is not in ../shared.")


@pytest.fixture(scope="session")
def shared():
    return SHARED
