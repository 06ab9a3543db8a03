"""Problems with capacity, flow, a diffusion in the state or a round body, most of them in SI units."""

import numpy as np
import skfem

import torchpod as tp
from tests.engineering import Case, grid, line

CELL = skfem.MeshQuad.init_tensor(np.append(np.linspace(0, 0.01, 6), 0.0105), np.linspace(0, 0.035, 6))
DRIVE = tp.Signal([0, 120, 300, 420, 600], [15, 4, 12, 0, 8], kind="step")
BURSTS = tp.Signal([0, 60, 200, 330, 500], [0, 15, 2, 14, 6], kind="step")

CASES = {
    "battery": Case(
        CELL.with_subdomains({"roll": lambda x: x[0] < 0.01, "can": lambda x: x[0] > 0.01}),
        {
            "symmetry": "cylindrical",
            "capacity": {"T": {"roll": "rho_c", "can": 3.9e6}},
            "diffusion": {"T": {"roll": [[0.9, 0], [0, 28]], "can": 15}},
            "reaction": {"T": {"roll": "0.02*I^2/2.2e-5"}},
            "flux": {side: {"T": "h*(293 - T)"} for side in ("right", "top")},
            "initial": {"T": 293},
        },
        np.linspace(0, 900, 46),
        grid(h=(10, 150), rho_c=(1.8e6, 2.6e6), I=(DRIVE,)),
        {"h": 40, "rho_c": 2.1e6, "I": BURSTS},
    ),
    "tubular reactor": Case(
        line(1, 50),
        {
            "capacity": {"T": 4e6},
            "velocity": {"c": ["v"], "T": ["v"]},
            "diffusion": {"c": 2e-4, "T": 800},
            "reaction": {
                "c": "-1e6*exp(-6000/T)*c",
                "T": "1.2e5*1e6*exp(-6000/T)*c + 4e4*(Tw - T)",
            },
            "dirichlet": {"left": {"c": 1000, "T": 320}},
            "initial": {"T": 320},
        },
        np.linspace(0, 400, 81),
        [*grid(v=(0.005, 0.01), Tw=(310, 330)), {"v": 0.0075, "Tw": 320}],
        {"v": 0.0065, "Tw": 325},
    ),
    "furnace wall": Case(
        line(0.1, 40),
        {
            "capacity": {"T": 4e5},
            "diffusion": {"T": "0.05*10^((T - 300)/1000)"},
            "dirichlet": {"left": {"T": "300 + (Tf - 300)*min(t/1800, 1)"}},
            "flux": {"right": {"T": "h*(300 - T)"}},
            "initial": {"T": 300},
        },
        np.linspace(0, 21600, 73),
        grid(Tf=(900, 1300), h=(5, 25)),
        {"Tf": 1180, "h": 12},
    ),
    "burgers": Case(
        line(1, 60),
        {
            "velocity": {"u": ["u"]},
            "diffusion": {"u": "nu"},
            "initial": {"u": "sin(2*pi*x) + 0.3"},
            "periodic": "x",
        },
        np.linspace(0, 0.6, 61),
        grid(nu=(0.01, 0.02, 0.05)),
        {"nu": 0.014},
    ),
    "drying grain": Case(
        skfem.MeshTri.init_tensor(np.linspace(0, 2e-3, 8), np.linspace(0, 3e-3, 8)),
        {
            "symmetry": "cylindrical",
            "diffusion": {"w": "D*exp(8*w)"},
            "flux": {"all": {"w": "k*(0.05 - w)"}},
            "initial": {"w": 0.3},
        },
        np.linspace(0, 20000, 41),
        grid(D=(2e-11, 6e-11), k=(1e-7, 3e-7)),
        {"D": 3e-11, "k": 2.3e-7},
    ),
}


def full_model(case):
    defaults = {name: 0 if isinstance(value, tp.Signal) else value for name, value in case.values[0].items()}
    return tp.FullModel(tp.ReactionDiffusion(case.mesh, parameters=defaults, **case.equations))
