import re
import warnings

import meshio
import numpy as np
import pytest
import skfem
import torch

import torchpod as tp
from torchpod.files.signals import extent
from torchpod.study.definition import read_study
from torchpod.study.source import shipped

TRAINING = "grid.k = [0.5, 0.75, 1.0]"
TWO = ("k = 1.0", "k = 1.0\ncount = 3.0")  # a parameter may be named like a key


def values(cases, name="k"):
    return [case.mu[name] for case in cases]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[reduction]", "[reductions]", "reductions is not known. Did you mean 'reduction'"),
        ("modes = 6", "mode = 6", "reduction.mode is not known. Did you mean 'modes'"),
        ("modes = 6", "modes = 6.5", "reduction.modes=6.5 must be a whole number"),
        ("modes = 6", "modes = 34", "more than the 33 snapshots hold"),
        ("modes = 6", "points = 34", "reduction.points = 34 is more than the 33"),
        ("modes = 6", 'snapshots = "standart"', "Did you mean 'standard'"),
        ("cells = 12", 'cells = "12"', "mesh.cells = '12' must be a positive whole number"),
        ("cells = 12", "cells = 1000000000000", "does not fit in this machine's memory"),
        ("cells = 12", "", "mesh.cells is missing"),
        ("cells = 12", 'cells = 12\nfile = "a.msh"', "mesh.box does not apply beside mesh.file"),
        ("cells = 12", 'cells = 12\nshape = "triangle"', "is no cell of a box in 1D"),
        ("[[0, 1]]", "[0, 1]", "mesh.box = [0, 1] must hold [low, high]"),
        ("left.u", "lefft.u", "unknown boundary 'lefft'. Did you mean 'left'"),
        ("k*u**2", "kk*u**2", "reaction['u']"),
        ("end = 0.5", "", "time.end is missing"),
        ("end = 0.5", "end = nan", "time.end = nan must be a finite number"),
        ("end = 0.5", "end = -1", "must be later than the start"),
        ("end = 0.5", "end = 1\norbit = true", "time.end does not apply with time.orbit"),
        ("steps = 10", "steps = 1000000000000", "Use fewer steps"),
        ("rtol = 1e-7", "rtol = 2", "time.rtol = 2 must lie between"),
        (TRAINING, "grid.K = [1]", "training.grid.K is not known. Did you mean 'k'"),
        (TRAINING, "k = [1]", "training.k is not known"),
        (TRAINING, "grid.k = []", "training.grid.k = [] must be a list"),
        (TRAINING, "grid.k = { from = 1, to = 2 }", "training.grid.k.count is missing"),
        (TRAINING, "grid.k = { from = 0, to = 2, count = 3, log = true }", "must be positive with log"),
        (TRAINING, "grid.k = { from = 0, to = 2, count = 1000000000 }", "The limit is"),
        (TRAINING, "sample.k = [1, 2]\ncount = 3", "must be a range"),
        (TRAINING, TRAINING + "\ncount = 3", "training.count does not apply without training.sample"),
        (TRAINING, 'runs = [{ name = "a.npy" }]', "training.runs[0].name is not known"),
        ("u = 0.1", 'u = "k - 0.6"', "diffusion['u'] is -0.1 for mu = {'k': 0.5}"),
        ("k = 1.0", "k = 1,0", "decimal point"),
        ("k = 1.0", "k = .5", "digit on both sides"),
        ('"k*u**2"', "k*u**2", "Put formulas and names in quotes"),
        ('"k*u**2"', "\u201ck*u**2\u201d", "plain quotes"),
    ],
)
def test_a_mistake_names_the_file_and_the_key_before_any_solve(rod, cache, old, new, message):
    with pytest.raises(ValueError, match=f"rod.toml.*{re.escape(message)}"):
        tp.run_study(rod((old, new)))
    assert not cache.exists()


def test_a_tensor_for_no_polynomial_is_refused_before_any_solve(rod, cache):
    with pytest.raises(ValueError, match="no polynomial"):
        tp.run_study(rod(("u**2", "exp(u)"), ("modes = 6", 'nonlinearity = "tensor"')))
    assert not cache.exists()


def test_an_unknown_name_offers_the_nearest_shipped_study():
    with pytest.raises(FileNotFoundError, match="Did you mean 'brusselator'"):
        read_study("bruselator")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_reads_the_same(rod, encoding):
    study = read_study(rod(("\n", "\r\n"), name="mein Stäbchen.toml", encoding=encoding))
    assert values(study.training) == [0.5, 0.75, 1.0]


def test_lists_and_grids_are_joined_and_no_value_comes_twice(rod):
    text = "list = [{ k = 2.7 }, { k = 9, count = 1 }]\ngrid.k = { from = 2.6, to = 2.9, count = 4 }"
    study = read_study(rod(TWO, (TRAINING, text)))
    assert values(study.training) == [2.7, 9, 2.6, 2.8, 2.9]
    assert values(study.training, "count") == [3, 1, 3, 3, 3]


def test_a_grid_has_every_combination(rod):
    text = "grid.k = { from = 1, to = 100, count = 3, log = true }\ngrid.count = [1, 2]"
    study = read_study(rod(TWO, (TRAINING, text)))
    assert [tuple(case.mu.values()) for case in study.training] == [
        (k, c) for k in (1, 10, 100) for c in (1, 2)
    ]


def test_a_sample_is_a_seeded_latin_hypercube_that_validation_does_not_repeat(rod):
    def draw(seed):
        text = f"sample.k = {{ from = 0, to = 8 }}\nsample.count = {{ from = 0, to = 8 }}\nseed = {seed}\n"
        return read_study(rod(TWO, (TRAINING, text + "count = 9"), ("grid.k = [0.6]", text + "count = 8")))

    study = draw(1)
    assert sorted(values(study.training)) == sorted(values(study.training, "count")) == list(range(9))
    assert values(study.training) != values(study.training, "count")
    assert sorted(map(int, values(study.validation))) == list(range(8))
    assert not set(values(study.validation)) & set(values(study.training))
    assert values(draw(1).training) == values(study.training) != values(draw(2).training)


@pytest.mark.parametrize(
    ("shape", "dim", "count"),
    [("triangle", 2, 16), ("quadrilateral", 2, 8), ("tetrahedron", 3, 96), ("hexahedron", 3, 16)],
)
def test_a_box_has_its_cells_in_proportion_and_later_regions_win(rod, shape, dim, count):
    rest = ", [0, 1]" * (dim - 1)
    mesh = f"""cells = {[8, 4, 4][:dim]}
        shape = "{shape}"
        regions.all_of_it = [[0, 2]{rest}]
        regions.end = [[1.5, 2]{rest}]"""
    changes = [("[[0, 1]]", f"[[0, 2]{rest}]"), ("cells = 12", mesh)]
    mesh = read_study(rod(*changes, ("u = 0.1", "u = { all_of_it = 1, end = 2 }")), cells=4).fom.problem.mesh
    assert mesh.nelements == count
    assert [len(cells) for cells in mesh.subdomains.values()] == [3 * count // 4, count // 4]
    assert mesh.p[0, mesh.t[:, mesh.subdomains["end"]]].min() == 1.5


def test_a_region_that_cuts_cells_is_told_of(rod):
    with pytest.warns(UserWarning, match="mesh.regions.core cuts through cells"):
        read_study(rod(("cells = 12", "cells = 12\nregions.core = [[0, 0.3]]")))


def test_a_mesh_file_is_found_beside_the_study(rod, tmp_path, monkeypatch):
    mesh = skfem.MeshTri().refined(2)
    (tmp_path / "my meshes").mkdir()
    meshio.write_points_cells(
        tmp_path / "my meshes" / "plate.vtu", np.c_[mesh.p.T, 0 * mesh.p[0]], [("triangle", mesh.t.T)]
    )
    path = rod(("box = [[0, 1]]\ncells = 12", 'file = "my meshes/plate.vtu"\ndegree = 1'))
    monkeypatch.chdir(tmp_path / "my meshes")
    assert len(read_study(path).fom.nodes) == 25
    with pytest.raises(ValueError, match="cells=4 applies only"):
        read_study(path, cells=4)


@pytest.mark.parametrize(
    ("name", "options"), [("brusselator", {}), ("brusselator-1d", {"dim": 1, "nu": 0.01})]
)
def test_the_shipped_brusselator_is_the_built_in_one(name, options):
    built_in = tp.FullModel(tp.problems.brusselator(4, **options))
    runs = [fom.solve([0, 1]).states for fom in (read_study(name, cells=4).fom, built_in)]
    torch.testing.assert_close(*runs, rtol=0, atol=1e-12)


def test_published_figures_are_kept_only_on_their_mesh(rod):
    path = rod(("[reduction]", "[reference]\ncells = 12\nH1 = 0.5\n[reduction]"))
    assert read_study(path).reference["H1"] == read_study(path, cells=12).reference["H1"] == 0.5
    assert read_study(path, cells=13).reference == {}


@pytest.mark.parametrize("name", sorted(set(shipped()) - {"brusselator"}))
def test_a_shipped_study_validates_at_unseen_values_inside_its_range(name):
    study = read_study(name, cells=4)
    taught = getattr(study.training, "extremes", study.training)  # a search has its ranges' ends
    assert study.validation
    for case in study.validation:
        assert case.mu not in [other.mu for other in taught]
        for key, value in case.mu.items():
            ends = [end for other in values(taught, key) for end in extent(other)]
            assert min(ends) <= min(extent(value)) <= max(extent(value)) <= max(ends)


def test_a_varied_parameter_that_no_formula_uses_is_named(rod):
    with pytest.warns(UserWarning, match="varies k, but no formula"):
        read_study(rod(("k*u**2", "u**2")))
    with warnings.catch_warnings(action="error"):
        read_study(rod(("k*u**2", "u**2"), ("sin(pi*x/2)", "k*x")))
