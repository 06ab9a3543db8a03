"""A power module in SI units, meshed at any size. Its cells are flat, and its conductivities span 0.2 to 390.

It is 42 mm square. From below: a copper base, solder, ceramic, a copper track, and four silicon chips in gel. The
parameters are the chips' powers P1 to P4 in W, and the film coefficient h of the boundary "cooled" beneath.
"""

import numpy as np
import skfem

import torchpod as tp

TIMES = np.concatenate([[0.0], np.geomspace(1e-4, 30, 41)])  # the start, and 41 outputs
POWERS = ("P1", "P2", "P3", "P4")
CHIPS = ("chip1", "chip2", "chip3", "chip4")  # the region "chips" is all four
PARAMETERS = {"P1": 150.0, "P2": 100.0, "P3": 50.0, "P4": 120.0, "h": 5000.0}
RANGES = {**dict.fromkeys(POWERS, (0.0, 150.0)), "h": (500.0, 2e4, "log")}
COOLANT = 300.0  # K, which is the start too

_WIDTH, _CHIP = 42e-3, 9e-3
_CHIP_CORNERS = ((9e-3, 9e-3), (24e-3, 9e-3), (9e-3, 24e-3), (24e-3, 24e-3))
_LAYERS = {"base": 3e-3, "solder": 0.2e-3, "ceramic": 0.6e-3, "track": 0.3e-3, "gel": 0.3e-3}
CHIP_VOLUME = _CHIP**2 * _LAYERS["gel"]
MATERIALS = {  # conductivity in W/(m K), and capacity in J/(m^3 K)
    "base": (390.0, 3.45e6),
    "solder": (50.0, 1.67e6),
    "ceramic": (24.0, 3.03e6),
    "track": (390.0, 3.45e6),
    "gel": (0.2, 1.5e6),
    **dict.fromkeys(CHIPS, (130.0, 1.63e6)),
}
_MESHES = {"hexahedra": skfem.MeshHex, "tetrahedra": skfem.MeshTet}


def mesh(nodes: int = 1350, cells: str = "hexahedra") -> skfem.Mesh:
    """With about that many nodes, and at least 1,350. The usual sizes are 1,350, 29,584, 131,066 and 1,013,931."""
    # The chips' edges lie on a grid of 3 mm. Its squares are split `across` times, and each layer `up` times.
    across = min(range(1, 100), key=lambda r: abs(np.log((14 * r + 1) ** 2 * (5 * r + 1) / nodes)))
    up = max(1, round((nodes / (14 * across + 1) ** 2 - 1) / 5))
    side = np.linspace(0, _WIDTH, 14 * across + 1)
    levels = np.cumsum([0, *_LAYERS.values()])
    heights = np.interp(np.arange(5 * up + 1) / up, np.arange(6), levels)
    box = _MESHES[cells].init_tensor(side, side, heights)
    x, y, z = box.p[:, box.t].mean(axis=1)
    masks = {name: (levels[i] < z) & (z < levels[i + 1]) for i, name in enumerate(_LAYERS)}
    for name, (left, front) in zip(CHIPS, _CHIP_CORNERS, strict=True):
        masks[name] = masks["gel"] & (left < x) & (x < left + _CHIP) & (front < y) & (y < front + _CHIP)
    masks["chips"] = np.any([masks[name] for name in CHIPS], axis=0)
    masks["gel"] &= ~masks["chips"]
    named = box.with_subdomains({name: np.flatnonzero(mask) for name, mask in masks.items()})
    return named.with_boundaries({"cooled": np.flatnonzero((named.p[2, named.facets] == 0).all(axis=0))})


def problem(
    nodes: int | skfem.Mesh = 1350, cells: str = "hexahedra", *, nonlinear: bool = False
) -> tp.ReactionDiffusion:
    """For the temperature T in K. If `nonlinear`, the chips' conductivity falls with it. `nodes` may be a `mesh`."""
    conductivity: dict[str, float | str] = {name: k for name, (k, _) in MATERIALS.items()}
    if nonlinear:
        conductivity |= dict.fromkeys(CHIPS, "130*(T/300)^(-1.3)")
    return tp.ReactionDiffusion(
        nodes if isinstance(nodes, skfem.Mesh) else mesh(nodes, cells),
        degree=1,
        parameters=PARAMETERS,
        capacity={"T": {name: c for name, (_, c) in MATERIALS.items()}},
        diffusion={"T": conductivity},
        reaction={
            "T": {chip: f"{power}/{CHIP_VOLUME:.6g}" for chip, power in zip(CHIPS, POWERS, strict=True)}
        },
        flux={"cooled": {"T": f"h*({COOLANT} - T)"}},
        initial={"T": COOLANT},
    )
