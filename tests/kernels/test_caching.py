import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import llvmlite.binding
import numba
import pytest

from torchpod.kernels import caching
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
    log = finish(start(LOAD, tmp_path, NUMBA_DEBUG_CACHE="1"))
    assert log.count("data loaded") == 4  # the formulas, the load, the substitution and its residual
    assert "data saved" not in log
    for path in tmp_path.rglob("*.nb[ic]"):
        path.write_bytes(path.read_bytes()[:50])
    assert finish(start(LOAD, tmp_path)) == ""


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").write_text("")
    assert finish(start(LOAD, tmp_path / "file" / "cache")) == ""


def test_compiled_code_is_taken_from_a_cache_that_is_read_only(tmp_path, monkeypatch):
    def compiled():
        monkeypatch.setattr(caching, "_COMPILED", {})
        return caching.entry(doubled, numba.float64(numba.float64))

    def refuse(dir):  # permissions would not stop an administrator
        return temporary_file(dir=tmp_path / "missing" if Path(dir).is_relative_to(tmp_path) else dir)

    monkeypatch.setenv("TORCHPOD_CACHE", str(tmp_path))
    assert not compiled().stats.cache_hits
    files, temporary_file = set(tmp_path.rglob("*")), tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    again = compiled()
    assert again.stats.cache_hits and again(1.5) == 3 and set(tmp_path.rglob("*")) == files


def doubled(x):
    return 2 * x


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
