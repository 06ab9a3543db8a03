import numpy as np
import pytest
import skfem

import torchpod as tp
from torchpod.report.sections import section


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("kind", "dim"), [(skfem.MeshTri, 2), (skfem.MeshQuad, 2), (skfem.MeshTet, 3), (skfem.MeshHex, 3)]
)
def test_a_section_covers_the_box_once_and_shows_a_linear_field_exactly(kind, dim, degree):
    mesh = kind.init_tensor(*(np.linspace(0, side, 4) for side in (2, 3, 5)[:dim]))
    fom = tp.FullModel(tp.ReactionDiffusion(mesh, degree, diffusion={"u": 1}))
    flat = section(fom.discretisation.space.grid)
    corners = flat.points[flat.triangles]
    assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(6)
    values = flat.values(fom.nodes.numpy() @ [1, 10, 100][:dim])
    np.testing.assert_allclose(values, flat.points @ [1, 10] + 100 * (flat.height or 0), atol=1e-10)
