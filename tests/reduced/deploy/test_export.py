"""The C against the stepper, and the FMU in FMPy against `solve`."""

import ctypes
import shutil
import subprocess
import zipfile

import numpy as np
import pytest
import scipy.io
import torch

import torchpod as tp
from tests.cases import gap, scalar, tensor
from tests.reduced.deploy.plants import by_solve, random_inputs, rod, stepper
from torchpod.cli import main
from torchpod.formulas.functions import FUNCTIONS

fmpy = pytest.importorskip("fmpy")
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
STRICT = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O1", "-shared", "-fPIC"]
ODD = 'T*/ "in" <°C> & %s ??/ \\'


class InC:
    def __init__(self, cell, folder):
        cell.export(folder / "2 rods.c")
        subprocess.run([*STRICT, folder / "2 rods.c", "-o", folder / "rods.so", "-lm"], check=True)
        self.library, self.y = ctypes.CDLL(str(folder / "rods.so")), np.zeros(len(cell.outputs))

    def instance(self):
        memory = np.full(100_000, np.nan)
        self.library.model_2_rods_reset(memory.ctypes)
        return memory

    def step(self, memory, u):
        u = np.array(u, float)
        return self.library.model_2_rods_step(memory.ctypes, u.ctypes, self.y.ctypes), self.y.copy()


@pytest.mark.parametrize("case", ["linear", "capacity", "stiff", "timed", "tensor"])
def test_the_c_takes_the_same_steps_for_several_instances(case, tmp_path):
    rom, cell = stepper(case)
    c, u = InC(cell, tmp_path), random_inputs(rom, cell, 10).view(5, 2, -1)
    instances, state = [c.instance(), c.instance()], cell.initial()
    for values in u:
        state, y = cell(state, values)
        flags, found = zip(*map(c.step, instances, values.tolist()), strict=True)
        assert flags == (0, 0) and gap(tensor(np.array(found)), y) < 1e-11
    assert c.step(instances[0], np.full(len(cell.inputs), np.nan))[0] == 2
    assert gap(tensor(instances[0][: cell.size]), state[0]) < 1e-11
    far = 1.01 if case in ("stiff", "tensor") else 100  # a linear model takes larger inputs without a flag
    assert c.step(instances[0], [far * rom.ranges[name][1] for name in cell.inputs])[0] == 1


def test_every_function_of_the_formulas_has_its_c_and_names_stay_text(tmp_path):
    arguments = {
        name: "u/4, 0.3"[: 3 if function.arity == 1 else None] for name, function in FUNCTIONS.items()
    }
    terms = [f"{name}({'1 + u' if name == 'acosh' else text})" for name, text in arguments.items()]
    rom = scalar(f"({' + '.join(terms)} + u^u)/30 - 5*(u - 0.5)")
    cell = rom.stepper([], {ODD: tp.Output()}, dt=0.1)
    c = InC(cell, tmp_path)
    expected = cell(cell.initial(), torch.zeros(0))[1].item()
    assert [c.step(c.instance(), [])[1][0], cell.step()[0]] == pytest.approx([expected] * 2, rel=1e-12)
    assert (
        ctypes.string_at(ctypes.addressof(ctypes.c_char.in_dll(c.library, "model_2_rods_output_names")))
        == ODD.encode()
    )
    cell.export(tmp_path / "odd.fmu")
    assert fmpy.read_model_description(tmp_path / "odd.fmu").modelVariables[0].name == ODD
    found = fmpy.simulate_fmu(
        tmp_path / "odd.fmu", stop_time=0.1, output_interval=0.05, fmi_type="CoSimulation"
    )
    assert found[ODD][-1] == pytest.approx(rom.solve([0, 0.1]).coefficients[-1].item(), rel=1e-6)


def simulated(path, kind, cell, u, h):
    """The outputs `(steps, outputs)`, with each row of `u` held for `h`."""
    rows = [(h * (k + end), *values) for k, values in enumerate(u.tolist()) for end in (0, 1)]
    table = np.array(rows, dtype=[(name, float) for name in ("time", *cell.inputs)])
    result = fmpy.simulate_fmu(
        path, fmi_type=kind, stop_time=len(u) * h, output_interval=h, input=table, relative_tolerance=1e-9
    )
    ends = [np.argmax(result["time"] >= h * (k + 1) - 1e-9) for k in range(len(u))]
    return np.stack([result[name][ends] for name in cell.outputs], axis=1)


@pytest.mark.parametrize("case", ["linear", "radiating", "timed"])
def test_the_fmu_is_valid_and_follows_solve_at_any_step(case, tmp_path):
    from fmpy.validation import validate_fmu

    rom, cell = stepper(case)
    path, u = tmp_path / "rod.fmu", random_inputs(rom, cell, 4)
    cell.export(path)
    assert validate_fmu(str(path)) == []
    zipfile.ZipFile(path).extractall(tmp_path)
    subprocess.run([*STRICT, "-O0", tmp_path / "sources/rod.c", "-o", tmp_path / "rod.so", "-lm"], check=True)
    for kind, share in (
        ("CoSimulation", 1),
        ("CoSimulation", 0.25),
        ("CoSimulation", 2.5),
        ("ModelExchange", 1),
    ):
        h = share * cell.dt
        found, expected = simulated(path, kind, cell, u, h), by_solve(rom, cell, u, h)[0]
        is_exact = kind == "CoSimulation" and cell.method == "exact"
        assert abs(found - expected.numpy()).max() < (1e-6 if is_exact else 0.02), (kind, share)


@pytest.mark.parametrize("case", ["capacity", "stiff"])
def test_an_input_in_a_capacity_co_simulates(case, tmp_path):
    rom, cell = stepper(case)
    with pytest.warns(UserWarning, match="co-simulation only"):
        cell.export(tmp_path / "rod.fmu")
    u, h = random_inputs(rom, cell, 3), 1.5 * cell.dt
    result = simulated(tmp_path / "rod.fmu", "CoSimulation", cell, u, h)
    assert abs(result - by_solve(rom, cell, u, h)[0].numpy()).max() < (1e-6 if case == "capacity" else 0.05)


def test_an_fmu_without_a_compiler_has_its_sources_and_says_what_to_do(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", str(tmp_path / "missing"))
    with pytest.warns(UserWarning, match="Install gcc or clang"), pytest.warns(match="co-simulation only"):
        stepper("capacity")[1].export(tmp_path / "rod.fmu")
    assert zipfile.ZipFile(tmp_path / "rod.fmu").namelist() == ["modelDescription.xml", "sources/rod.c"]


def test_what_cannot_be_exported_is_refused_by_name(tmp_path):
    rom = rod("linear")[1]
    for name, file, message in (
        ("P", "a.fmu", "'P' names an input"),
        ("a\nb", "a.fmu", "XML"),
        ("T", "a.txt", ".c or"),
    ):
        with pytest.raises(ValueError, match=message):
            rom.stepper(["P"], {name: tp.Output()}, dt=1.0).export(tmp_path / file)
    assert not list(tmp_path.iterdir())


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rom = rod("linear")[1]
    rom.save("rod.safetensors")
    words = [
        "export",
        "rod.safetensors",
        "--input",
        "P",
        "--set",
        "wall=350",
        "--output",
        "Tx:at=0.05",
        "--output",
        "top:kind=max",
    ]
    assert main([*words, "--out", "rod.c"]) == 2 and "Give --dt" in capsys.readouterr().err
    assert main([*words, "--dt", "5", "--out", "rod.c", "--out", "rod.fmu", "--out", "rod.mat"]) == 0
    found = fmpy.simulate_fmu("rod.fmu", stop_time=10, start_values={"P": 1e6})
    outputs = {"Tx": tp.Output(at=[0.05])}
    expected = rom.measure(rom.solve([0, 10], {"P": 1e6, "wall": 350}), outputs)["Tx"][-1]
    assert found["Tx"][-1] == pytest.approx(expected.item(), rel=1e-9) and (tmp_path / "rod.h").exists()
    system = rom.linearize(["P"], outputs, {"wall": 350})
    assert gap(tensor(scipy.io.loadmat("rod.mat")["B"]), system.B) < 1e-12
