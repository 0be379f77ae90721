import gc
import os
from collections import Counter
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

# Full collections of the many live objects, and PyTensor's record of each node's source line,
# would take a tenth of the suite's time.
gc.set_threshold(50_000, 20, 20)
os.environ.setdefault("PYTENSOR_FLAGS", "traceback__limit=0")

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leave to the slow suite all but every n-th quick case of a test that is ``one_in(n)``."""
    seen = Counter()
    for item in items:
        marker = item.get_closest_marker("one_in")
        if marker and not item.get_closest_marker("slow"):
            if seen[item.function] % marker.args[0]:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, whose licences keep it out of this repository."""
    folder = os.environ.get("BAYESFRAIL_SHARED")
    if not folder:
        pytest.skip("BAYESFRAIL_SHARED does not point to the reference data")
    return Path(folder)
