"""Small studies, each test with a cache of solves of its own."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

from torchpod.study import solves

ROD = """
[mesh]
box = [[0, 1]]
cells = 12

[parameters]
k = 1.0

[diffusion]
u = 0.1

[reaction]
u = "k*u**2"

[dirichlet]
left.u = 0

[initial]
u = "sin(pi*x/2)"

[time]
end = 0.5
steps = 10
rtol = 1e-7

[training]
grid.k = [0.5, 0.75, 1.0]

[validation]
grid.k = [0.6]

[reduction]
modes = 6
estimate = false
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """The folder of cached solves. Compiled code stays shared."""
    monkeypatch.setattr(solves, "cache_folder", lambda: tmp_path / "cache")
    return tmp_path / "cache" / "solves"


@pytest.fixture
def rod(tmp_path):
    """Writes a study of a rod that heats itself, after replacing pairs of texts in it."""

    def write(*changes, name="rod.toml", encoding="utf-8"):
        text = ROD
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / name).write_text(text, encoding=encoding)
        return tmp_path / name

    return write


HEAT = """
[matrices]
mass = "data/mass.mtx"
stiffness = { file = "data/system.mat", variable = "A", scale = -1 }

[parameters]
k = 1.0

[diffusion]
u = "k"

[loads.u]
"2" = { file = "data/system.mat", variable = "B", column = 1 }

[initial]
u = { file = "data/start.csv", variable = "u0" }

[time]
end = 0.1
steps = 20

[training]
runs = [
    { file = "data/1.0.npz", times = "t", mu = { k = 1.0 } },
    { file = "data/2.0.npz", times = { from = 0, to = 0.1 }, mu = { k = 2.0 } },
]

[validation]
runs = [{ file = "data/1.5.npz", times = "t", mu = { k = 1.5 } }]
grid.k = [1.5]

[reduction]
modes = 9
estimate = false
"""


@pytest.fixture
def heat(tmp_path):
    """Writes a study on matrices, whose snapshot files come from the matrix exponential."""
    n, t, data = 30, np.linspace(0, 0.1, 21), tmp_path / "data"
    x = np.arange(1, n + 1) / (n + 1)
    mass = sp.diags([1.0, 4, 1], [-1, 0, 1], (n, n)) / (6 * (n + 1))
    stiffness = sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)) * (n + 1)
    loads, start = mass @ np.c_[x, 5 * x**2], np.sin(np.pi * x)
    data.mkdir()
    scipy.io.mmwrite(data / "mass.mtx", mass)
    scipy.io.savemat(data / "system.mat", {"A": -stiffness.tocsc(), "B": loads})
    np.savetxt(data / "start.csv", np.c_[x, start], delimiter=",", header="x,u0", comments="")
    for k in (1.0, 1.5, 2.0):
        steady = np.linalg.solve(k * stiffness.toarray(), 2 * loads[:, 1])
        rate = -k * np.linalg.solve(mass.toarray(), stiffness.toarray())
        states = [steady + scipy.linalg.expm(s * rate) @ (start - steady) for s in t]
        np.savez(data / f"{k}.npz", t=t, u=np.transpose(states))

    def write(old="", new=""):
        assert old in HEAT
        (tmp_path / "heat.toml").write_text(HEAT.replace(old, new))
        return tmp_path / "heat.toml"

    return write
