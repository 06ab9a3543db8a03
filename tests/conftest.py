"""Settings for the whole suite: one thread a worker, a private cache and repeatable property tests."""

import dataclasses
import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parent.parent
# A worker takes a file at a time, or a group of files that share their full runs. These come first, so that neither
# worker is left with a dear one at the end. The second begins with full solves, while the first compiles the kernels.
DEAREST = (
    "reduced/test_solve.py",
    "reduction/test_reduce.py reduction/test_snapshot_sets.py full/test_orbit.py reduced/test_orbit.py "
    "devices/test_counts.py reduction/test_balanced.py reduction/test_diagnosis.py reduction/test_estimate.py "
    "reduction/test_greedy.py",
    "test_docs.py",
    "devices/test_uses.py",
    "reduced/test_func_in_code.py",
    "solvers/test_steady.py",
    "study/test_cluster.py",
    "test_fields.py",
    "study/test_run.py",
    "scripts/test_training.py",
)

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("TORCHPOD_CACHE", str(ROOT / ".pytest_cache" / "torchpod"))

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def samples():
    """Real files written by other programs. They are not part of the repository."""
    folder = Path(os.environ.get("TORCHPOD_SAMPLES", ROOT.parent / "shared" / "samples"))
    if not folder.is_dir():
        pytest.skip("no folder of sample files")
    return folder


@pytest.fixture
def no_estimates(monkeypatch):
    """For studies that test something else: the estimate takes seconds to build."""
    from torchpod.study import definition

    options = definition._options
    monkeypatch.setattr(
        definition, "_options", lambda table: dataclasses.replace(options(table), estimate=False)
    )


def pytest_configure(config):
    config.option.loadscopereorder = False  # or xdist would start with the files that have most tests


def pytest_collection_finish():
    """What the imports made stays, and looking through it for garbage would take a third of a second each time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)  # before xdist reads the groups
def pytest_collection_modifyitems(items):
    cases = {item.nodeid for item in items}
    ranks = {ROOT / "tests" / name: rank for rank, names in enumerate(DEAREST) for name in names.split()}

    def is_covered(item):
        """The torchdiffeq backend hands the implicit method to the torch backend, so one case tests both."""
        name, _, values = item.nodeid.partition("[")
        both = {"implicit", "torch"} <= set(values.removesuffix("]").split("-"))
        return both and f"{name}[{values.replace('torch', 'torchdiffeq')}" in cases

    items[:] = [item for item in items if not is_covered(item)]
    items.sort(key=lambda item: ranks.get(item.path, len(DEAREST)))
    for item in items:
        group = ranks.get(item.path, item.path.relative_to(ROOT).as_posix())
        item.add_marker(pytest.mark.xdist_group(str(group)))
