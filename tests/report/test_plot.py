import numpy as np
import pytest
import skfem
from matplotlib.figure import Figure

import torchpod as tp


def model(mesh, **more):
    return tp.FullModel(tp.ReactionDiffusion(mesh, diffusion={"u": 1, "v": 1}, **more))


def state(fom):
    x = fom.nodes[:, 0].numpy()
    return np.stack([293 + x, 1e-9 * x**2])


def test_curves_run_along_x_whatever_the_order_of_the_nodes():
    fom = model(skfem.MeshLine().refined(2))
    u, v = (axes.lines[0].get_xydata() for axes in tp.plot(fom, state(fom)).axes)
    x = np.linspace(0, 1, 9)
    np.testing.assert_allclose(u, np.c_[x, 293 + x])
    np.testing.assert_allclose(v, np.c_[x, 1e-9 * x**2])


def test_colours_cover_the_cells_and_not_the_hole_between_them():
    fom = model(skfem.MeshTri.init_lshaped())
    (axes,) = tp.plot(fom, state(fom), species="u").axes
    (colours,) = axes.collections
    corners = np.array([path.vertices[:3] for path in colours.get_paths()])
    assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(3)
    assert colours.get_clim() == (292, 294) and axes.get_title() == "u"


def test_a_saved_model_draws_a_cut_on_the_axes_that_are_given(tmp_path):
    fom = model(skfem.MeshHex().refined(1), degree=1, initial={"u": "x", "v": "z"})
    tp.reduce(fom, [fom.solve([0, 0.01, 0.02], rtol=1e-4)], snapshots="balanced").save(tmp_path / "cube")
    figure = Figure()
    axes = figure.subplots(1, 2)
    assert tp.plot(tp.load(tmp_path / "cube"), state(fom), ax=axes) is figure
    assert axes[1].get_title().startswith("v, cut at z = ") and axes[0].collections[0].get_clim() == (
        293,
        294,
    )


def test_a_model_from_matrices_is_drawn_along_its_nodes():
    fom = tp.FullModel.from_matrices(np.eye(3), np.eye(3))
    assert tp.plot(fom, [3.0, 1, 2]).axes[0].lines[0].get_ydata().tolist() == [3, 1, 2]


def test_mistakes_are_named():
    fom = model(skfem.MeshTri())
    for given, options, words in [
        (state(fom)[None], {}, r"state has shape \(1, 2, 9\).*states\[-1\]"),
        (state(fom) * np.nan, {}, "state"),
        (state(fom), {"species": "w"}, "species.*'w'"),
        (state(fom), {"ax": Figure().subplots()}, "ax has 1 axes"),
    ]:
        with pytest.raises(ValueError, match=words):
            tp.plot(fom, given, **options)
