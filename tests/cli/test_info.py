"""`torchpod info` on the files of snapshots and matrices."""

import io

import meshio
import numpy as np
import pytest

from torchpod.cli import main


def info(capsys, *paths):
    assert main(["info", *map(str, paths)]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("snapshots/AC.mat", ["'uu': (512, 201), float64", "'tt': 201, from 0 to 1"]),
        ("snapshots/heat_90.npy", ["(441, 100)"]),
        ("snapshots/velocity*.csv", ["3, from velocity0.20.csv", "7,219", "'U:0'", "'Points:2'"]),
        ("matrices/LUNDA.mtx", ["(147, 147), symmetric", "2,449"]),
        ("matrices/Rail371.mat", ["'E': (371, 371), sparse, 2,343 entries"]),
        ("matrices/tiny_system_with_x0.mat", ["'A': (4, 4), sparse", "'b': (4, 1)"]),
        ("meshes/sevenside-quad-15.exo", ["184 (quadrilateral)", '"100": 20 facets']),
    ],
)
def test_real_files(samples, capsys, name, facts):
    out = info(capsys, samples / name)
    assert [fact for fact in facts if fact not in out] == []


def test_series_with_their_fields_and_times(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points, cells = np.eye(3) * [1, 1, 0], [("triangle", np.array([[0, 1, 2]]))]
    with meshio.xdmf.TimeSeriesWriter("a.xdmf", "XML") as series:
        series.write_points_cells(points, cells)
        for k in range(2):
            series.write_data(2.5 * k, {"U": points})
            meshio.Mesh(points, cells, {"U": points}).write(f"u{k}.vtu")
    sets = "".join(f'<DataSet timestep="{2.5 * k}" file="u{k}.vtu"/>' for k in range(2))
    (tmp_path / "u.pvd").write_text(f"<VTKFile><Collection>{sets}</Collection></VTKFile>")
    for paths in (["a.xdmf"], ["u.pvd"], ["."], ["u0.vtu", "u1.vtu"]):
        out = info(capsys, *paths)
        assert "'U' on 3 points, 3 components" in out and "2, from 0 to 2.5" in out
    out = info(capsys, "u0.vtu")
    assert "1 (triangle)" in out and "'U' on 3 points" in out


def test_a_damaged_file_has_status_2(tmp_path, capsys):
    (tmp_path / "a.npz").write_bytes(b"PK123")
    assert main(["info", str(tmp_path / "a.npz")]) == 2
    assert "damaged" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "text", "fact"),
    [
        (
            "a.csv",
            "Timestamp,P\n2024-05-01 10:00:00,5\n2024-05-01 10:01:00,2",
            "'Timestamp': 2, from 0 to 60 s",
        ),
        ("a.log", "Date Time P\n2024-05-01 23:59:00 5\n2024-05-02 00:00:00 2", "2, from 0 to 60 s"),
        ("a.csv", "time,P\n05/03/2024,5\n06/03/2024,2", "could be swapped"),
        ("a.csv", "time,P\nmin,W\n0,5\n1,2", "from 0 to 1, in 'min'"),
        ("a.txt", "% x  u @ t=0  u @ t=0.5\n0 1 2\n1 3 4", "in the header: 2, from 0 to 0.5"),
        ("a.csv", "0,5\n1,2", "2, of 2 columns"),
        ("a.out", '("Time Step" "P" "flow-time")\n0 300 0\n1 305 0.5', "'flow-time': 2, from 0 to 0.5"),
    ],
)
def test_logs(tmp_path, capsys, name, text, fact):
    (tmp_path / name).write_text(text)
    assert fact in info(capsys, tmp_path / name)


def test_names_that_the_output_cannot_encode_are_spelt_out(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("t,θ,é\n0,1,2\n1,3,4", encoding="utf-8")
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["info", str(tmp_path / "a.csv")]) == 0
    assert r"'\u03b8', 'é'" in stream.buffer.getvalue().decode("cp1252")
