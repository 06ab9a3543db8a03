"""The paper's models, built once in a run."""

import functools

import torchpod as tp

from ..paper.orbits import Orbits


@functools.cache
def orbits(cells: int, device: str) -> Orbits:
    return Orbits(cells, device)


@functools.cache
def run(cells: int, device: str, beta: float = 2.75) -> tp.Trajectory:
    return orbits(cells, device)(beta, 128)


def training_runs(cells: int, device: str) -> list[tp.Trajectory]:
    return [run(cells, device, beta) for beta in (2.6, 2.7, 2.8, 2.9)]


@functools.cache
def model(name: str, cells: int, device: str) -> tp.ReducedModel:
    fom = orbits(cells, device).fom
    if name == "DEIM, r = 80":
        return tp.reduce(fom, training_runs(cells, device), modes=80, points=100, snapshots="standard")
    if name == "tensor, r = 26":
        return tp.reduce(fom, [run(cells, device)], modes=26, nonlinearity="tensor")
    return tp.reduce(fom, [run(cells, device)], modes=26, nonlinearity="deim", points=30)
