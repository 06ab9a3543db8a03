import os
import platform
import subprocess
import sys
import types
from pathlib import Path

import llvmlite.binding
import numba
import pytest

from torchpod.kernels import caching, machine_code
from torchpod.kernels.caching import processor_features

# The compiled load on a batch of cells, and a batch of reduced solves, each against its torch twin.
LOAD = """
import os, torchpod as tp
def solve():
    return tp.FullModel(tp.problems.brusselator(5)).solve([0, 1]).states
fast = solve()
os.environ["TORCHPOD_COMPILED"] = "0"
assert (fast - solve()).abs().max() < 1e-10
"""
BATCH = """
import numpy as np, torchpod as tp
fom, t = tp.FullModel(tp.problems.brusselator(30, dim=1)), np.linspace(0, 9, 60)
rom = tp.reduce(fom, [fom.solve(t, {"beta": b}, rtol=1e-5) for b in (2.6, 2.9)], modes=21, points=45)
for beta in (2.7, np.linspace(2.6, 2.9, 9)):
    a, b = (rom.solve(t, {"beta": beta}, backend=k).coefficients for k in ("compiled", "torchdiffeq"))
    assert (a - b).abs().max() < 1e-6
"""


def start(script, cache, **variables):
    environment = {**os.environ, "TORCHPOD_CACHE": str(cache), **variables}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, "-c", script], env=environment, **pipes)


def finish(process):
    output = process.communicate()[0]
    assert process.returncode == 0, output
    return output


@pytest.mark.long
def test_the_cache_survives_rivals_and_damage(tmp_path):
    for process in [start(LOAD, tmp_path) for _ in range(2)]:
        assert finish(process) == ""
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.code")}
    assert len(written) == 4  # the formulas, the load, the substitution and its residual
    assert finish(start(LOAD, tmp_path)) == ""
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.code")} == written
    for path in written:
        path.write_bytes(path.read_bytes()[:50])
    assert finish(start(LOAD, tmp_path)) == ""


@pytest.mark.long
def test_a_later_numba_compiles_in_its_own_way(tmp_path):
    later = "import numba, sys; numba.version_info = numba.version_info._replace(short=(9, 0))"
    check = "assert 'torchpod.kernels.pipeline' not in sys.modules"
    assert finish(start(later + LOAD + check, tmp_path)) == ""


def doubled(x):
    return 2 * x


@pytest.fixture
def compiled(monkeypatch):
    """Compiles as a new process would, with a cache in the given folder."""

    def compiled(cache, function=doubled):
        monkeypatch.setenv("TORCHPOD_CACHE", str(cache))
        monkeypatch.setattr(caching, "_COMPILED", {})
        kernel = caching.entry(function, numba.float64(numba.float64))
        assert kernel(1.5) == 3
        return kernel

    return compiled


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, compiled):
    (tmp_path / "file").write_text("")
    assert not compiled(tmp_path / "file" / "cache").stats.cache_hits


def test_compiled_code_is_taken_from_a_cache_that_is_read_only(tmp_path, monkeypatch, compiled):
    def refuse(*_, **__):  # permissions would not stop an administrator
        raise PermissionError

    assert not compiled(tmp_path).stats.cache_hits
    files = set(tmp_path.rglob("*"))
    monkeypatch.setattr(Path, "mkdir", refuse)
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert compiled(tmp_path).stats.cache_hits and set(tmp_path.rglob("*")) == files


def test_the_cache_holds_when_it_or_the_package_has_moved(tmp_path, compiled):
    compiled(tmp_path / "old")
    code = doubled.__code__.replace(co_filename=str(tmp_path / "elsewhere.py"))
    moved = types.FunctionType(code, globals())
    assert compiled((tmp_path / "old").rename(tmp_path / "new"), moved).stats.cache_hits


def test_a_numba_whose_internals_differ_compiles_all_the_same(tmp_path, monkeypatch, compiled):
    monkeypatch.setattr(machine_code, "_File", None)
    assert not compiled(tmp_path).stats.cache_hits and not any(tmp_path.iterdir())


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names an x86 processor")
@pytest.mark.long
def test_a_processor_without_wide_vectors_or_fused_multiply_add():
    cache = os.environ["TORCHPOD_CACHE"]
    assert finish(start(BATCH, cache, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES="")) == ""


def test_the_features_are_those_that_numba_compiles_for(monkeypatch):
    def unknown():
        raise RuntimeError("failed to get host cpu features.")

    monkeypatch.setattr(numba.config, "CPU_FEATURES", None)
    monkeypatch.setattr(numba.config, "ENABLE_AVX", 0)
    assert "+avx" not in processor_features()
    monkeypatch.setattr(llvmlite.binding, "get_host_cpu_features", unknown)
    assert processor_features() == ""
