"""Studies whose runs, nodes, boundaries and vectors come from files."""

import pickle

import numpy as np
import pytest
import scipy.io
import skfem
from skfem.models import laplace, mass

from torchpod.study.definition import read_study

BASIS = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementTriP1())
X, Y = BASIS.doflocs
COUNT = np.arange(BASIS.N)
LEFT = np.flatnonzero(X == 0)
T = np.array([0, 0.5, 2])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def study(tmp_path):
    """Reads a study, after writing tables as name=(header, *columns)."""
    scipy.io.mmwrite(tmp_path / "M.mtx", mass.assemble(BASIS))
    scipy.io.mmwrite(tmp_path / "K.mtx", laplace.assemble(BASIS))

    def read(text, **tables):
        for name, (header, *columns) in tables.items():
            np.savetxt(
                tmp_path / f"{name}.csv", np.c_[tuple(columns)], "%.17g", ",", header=header, comments=""
            )
        (tmp_path / "a.toml").write_text(text + "\n[time]\nend = 0.1\nsteps = 2")
        return read_study(tmp_path / "a.toml")

    return read


MATRICES = '[matrices]\nmass = "M.mtx"\nstiffness = "K.mtx"\nnodes = "nodes.csv"\n'
WALL = MATRICES + 'boundaries.wall = "wall.csv"\n[dirichlet]\nwall.u = 7'
NODES = ("x,y", X, Y)


@pytest.mark.parametrize("nodes", [(",x,y", COUNT, X, Y), ("node,x,y", COUNT + 1, X, Y), ("y,x", Y, X)])
def test_an_index_column_is_not_x(study, nodes):
    fom = study(MATRICES + '[initial]\nu = "x"', nodes=nodes).fom
    np.testing.assert_array_equal(fom.nodes, np.c_[X, Y])
    np.testing.assert_allclose(fom.solve([0]).states[0, 0], X)


def held(fom):
    return np.flatnonzero(fom.solve([0]).states[0, 0] == 7).tolist()


def test_a_boundary_table_with_an_index(study):
    assert held(study(WALL, nodes=NODES, wall=(",node", COUNT[:5], LEFT)).fom) == LEFT.tolist()


def test_nodes_that_are_numbered_from_1(study):
    nodes = ("node,x,y", COUNT + 1, X, Y)
    assert held(study(WALL, nodes=nodes, wall=("node", [3, 25])).fom) == [2, 24]
    assert held(study(WALL, nodes=nodes, wall=("node", [0, 3])).fom) == [0, 3]
    with pytest.warns(UserWarning, match="from 1 to 25.*indices from 0"):
        study(WALL, nodes=nodes, wall=("node", [3, 4]))


def test_a_vector_goes_by_its_coordinates(study):
    start = (",y,x,u", COUNT, Y[::-1], X[::-1], (X + 2 * Y)[::-1])
    fom = study(MATRICES + '[initial]\nu = { file = "start.csv" }', nodes=NODES, start=start).fom
    np.testing.assert_allclose(fom.solve([0]).states[0, 0], X + 2 * Y)


def test_on_matrices_a_flat_snapshot_holds_one_species_after_another(study, tmp_path):
    states = T[:, None, None] * np.array([X, Y])
    np.savez(tmp_path / "a.npz", t=T, w=states.reshape(3, -1), u=T)
    runs = '[diffusion]\nu = 1\nv = 1\n[training]\nruns = [{ file = "a.npz", times = "t" }]'
    np.testing.assert_array_equal(study(MATRICES + runs, nodes=NODES).training[0].read().states, states)


BOX = "[mesh]\nbox = [[0, 1], [0, 1]]\ncells = 2\n[diffusion]\nu = 1\nv = 1\n[training]\n"


@pytest.mark.parametrize(
    ("times", "scale"),
    [("", 1), (', times = "t"', 1), (", times = [0, 1, 4]", 2), (', times = { file = "t.csv" }', 3)],
)
def test_a_mesh_takes_runs_with_species_in_separate_arrays(study, tmp_path, times, scale):
    np.savez(tmp_path / "a.npz", t=T, x=X, y=Y, heat=np.outer(T, X), v=np.outer(Y, T))
    runs = f'runs = [{{ file = "a.npz", variables = {{ u = "heat" }}{times} }}]'
    found = study(BOX + runs, t=("step,time", COUNT[:3], 3 * T))
    (case,), nodes = found.training, found.fom.nodes.numpy()
    np.testing.assert_allclose(case.read().states, T[:, None, None] * nodes.T)
    np.testing.assert_array_equal(case.t, scale * T)
    assert len(pickle.dumps(case)) < 1000


def test_a_run_on_another_mesh_is_refused_by_its_key(study, tmp_path):
    np.savez(tmp_path / "a.npz", t=T, x=X / 1000, y=Y / 1000, u=np.outer(T, X), v=np.outer(T, Y))
    with pytest.raises(ValueError, match=r"training.runs\[0\].*a.npz.*unit of length"):
        study(BOX + 'runs = [{ file = "a.npz" }]')
