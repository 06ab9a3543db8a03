import pickle

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
import scipy.io
import torch

from torchpod.files.snapshots import read_snapshots

U = np.random.default_rng(0).normal(size=(3, 4))
T = np.array([0.0, 0.5, 2.0])
POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], float)
CELLS = [("quad", np.array([[0, 1, 2, 3]]))]


def read(path, **options):
    with torch.device("meta"):
        snapshots = read_snapshots(path, **options)
    assert (snapshots.dtype, snapshots.device.type) == (torch.float64, "cpu")
    return snapshots.numpy()


def save(folder, kind, **arrays):
    path = folder / f"mes données [1].{kind[:3]}"
    if kind == "npz":
        np.savez(path, **arrays)
    elif kind == "mat":
        scipy.io.savemat(path, arrays)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            file.update({name: array.T if kind == "mat73" else array for name, array in arrays.items()})
        if kind == "mat73":
            path.write_bytes(b"MATLAB 7.3" + path.read_bytes()[10:])
    return path


@pytest.mark.parametrize("kind", ["npz", "mat", "mat73", "h5"])
class TestNamedArrays:
    @pytest.mark.parametrize("stored", [U, U.T, U.T.reshape(2, 2, 3)])
    def test_the_time_vector_tells_the_axis(self, tmp_path, kind, stored):
        path = save(tmp_path, kind, u=stored, tt=T[None], x=np.ones((4, 1)))
        assert np.array_equal(read(path), U)

    def test_axis_counts_as_in_the_program_that_wrote_the_file(self, tmp_path, kind):
        assert np.array_equal(read(save(tmp_path, kind, u=U.T, v=U), variable="u", axis=1), U)

    @pytest.mark.parametrize(
        ("arrays", "cause"),
        [
            ({"u": U, "v": U, "t": T}, "'u'.*'v'.*variable="),
            ({"u": U, "T": np.arange(4.0)}, "axis=0 for 3 snapshots, axis=1 for 4"),
            ({"u": U[:, :3], "t": T}, "several axes.*axis="),
            ({"u": U, "t": T[:2]}, "no axis.*axis="),
            ({"u": U, "t": T[::-1]}, "do not increase"),
            ({"u": U * 1j, "t": T}, "complex"),
            ({"u": np.where(U[1, 2] == U, np.nan, U), "t": T}, r"NaN.*\(1, 2\)"),
            ({"u": U[0], "t": T}, "is a vector"),
        ],
    )
    def test_what_is_undecided_or_wrong_is_refused(self, tmp_path, kind, arrays, cause):
        with pytest.raises(ValueError, match=f"données.*{cause}"):
            read(save(tmp_path, kind, **arrays))

    def test_a_damaged_file(self, tmp_path, kind):
        path = save(tmp_path, kind, u=U, t=T)
        path.write_bytes(path.read_bytes()[:-20])
        with pytest.raises(ValueError, match="données.*damaged"):
            read(path)


def test_a_bare_array_needs_its_axis(tmp_path):
    np.save(tmp_path / "u.npy", np.asfortranarray(U.T, ">f4"))
    assert np.array_equal(read(tmp_path / "u.npy", axis=-1), U.astype("f4"))
    for axis, cause in ((None, "axis=0"), (2, "not an axis")):
        with pytest.raises(ValueError, match=cause):
            read(tmp_path / "u.npy", axis=axis)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([Touch(tmp_path / "unpickled")])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", u=objects, t=T, x=U[0])
    (tmp_path / "c.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(ValueError, match="never unpickled"):
            read(tmp_path / name, axis=0)
    assert np.array_equal(read(save(tmp_path, "npz", u=U, t=T, settings=objects)), U)
    assert not (tmp_path / "unpickled").exists()


def test_hdf5_groups(tmp_path):
    steps = {f"steps/{number}": row for number, row in zip((1, 2, 10), U, strict=True)}
    path = save(tmp_path, "h5", **steps, **{"run/u": U.T, "run/t": T, "other/t": np.arange(4)})
    for variable in (None, "u", "/run/u", "steps"):
        assert np.array_equal(read(path, variable=variable), U)


def test_packed_and_missing_netcdf_values(tmp_path):
    path = save(tmp_path, "h5", u=np.array([[2, 4], [6, -9]]))
    with h5py.File(path, "r+") as file:
        file["u"].attrs.update(scale_factor=0.5, add_offset=1)
    assert read(path, axis=0).tolist() == [[2, 3], [4, -3.5]]
    with h5py.File(path, "r+") as file:
        file["u"].attrs["_FillValue"] = -9
    with pytest.raises(ValueError, match="NaN"):
        read(path, axis=0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("text", "axis"),
    [
        ("t,a,b\n0,1.5,2\n1,-3,0.25", None),
        ('Température, été\r\n\r\n"Time (s)";"a";"b"\r\n0;1,5;2\r\n;;\r\n1;-3;2,5E-1;\r\n', None),
        ("sep=;\nRun 1;;\nt;a;b\ns;K;K\n0;1,5;2\n1;-3;0,25", None),
        ('t,a,b\n0,"1,5",2\n1,-3,"0,25"', None),
        ("2024 results\nt\ta\tb\n0\t1,5\t2\n1\t-3\t0,25", None),
        ("# t a b\n 0  1.5D0  2\n# restart\n 1  -3  .25", None),
        ("12.03.2024\nt;a;b\n0;1,5;2\n1;-3;0,25", None),
        ("dt,0.1,0.2\nt,a,b\n0,1.5,2\n1,-3,0.25", None),
        ("15e-1,2\n-3,25e-2", 0),
        ("1,5 2\n-3 0,25", 0),
        ("1.5, 2\n-3, 0.25", 0),
        ("Results\n1.5,-3\n2,0.25", 1),
        (",0,1\n0,1.5,2\n1,-3,0.25", 0),
        ('"a","b"\n"1",1.5,2\n"2",-3,0.25', 0),
        ("t,x,y\n0,1.5,2\n1,-3,0.25", None),
        ("x,0.0,0.1\n7,1.5,-3\n8,2,0.25", 1),
        ("% Model,a.mph\n% X,u (K) @ t=0,u (K) @ t=1\n7,1.5,-3\n8,2,0.25", None),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, axis, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read(tmp_path / "a.csv", axis=axis).tolist() == [[1.5, 2], [-3, 0.25]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5,2\n3,4", "axis=0.*axis=1"),
        ("t,a,b\n0,1.5,2\n1,3", "line 3 has 2 values"),
        ("t,a,b\n0,1.5\n1,3,4", "line 2 has 2 values"),
        ("t,a,b\n0,,2\n1,3,4", "empty.*line 2, column 2"),
        ("t,a,b\n0,#N/A,2\n1,3,4", "NaN.*line 2"),
        ("t,a,b\n0,bad,worse\n1,3,4\n2,3,4", "line 2"),
        ("t,a,b\n,1,2\n1,3,4\n2,3,4", "line 2"),
        ("t,a\n0,1+2j\n1,3", "line 2.*not a real number"),
        ("t,a\n1,1.5\n1,2\n0,3", "do not increase.*line 3"),
        ("NA,1.5,2\n3,4,5", "line 1"),
        ("1.5,oops,2\n3,4,5", "line 1.*'oops'"),
        ("0,1,2\n1.5,2,3", "pandas"),
        ("1,5\n2,25", "decimal comma"),
        ("t;a\n0;1.234,5\n1;2", "thousands"),
        ("t;a\n0;1.234\n1;2", "decimals or thousands"),
        ('t,a\n0,"1,234"\n1,2', "decimals or thousands"),
        ("t,0.0,0.5\n1,1.5,2\n2,3,4", "axis=0.*axis=1"),
        ("t,a\n", "no rows"),
        ("x,u @ t=1,u @ t=0.5\n0,1.5,2\n1,3,4", "do not increase"),
    ],
)
def test_faulty_and_ambiguous_tables(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=f"a.csv.*{cause}"):
        read(tmp_path / "a.csv")


def csv_series(folder, numbers):
    for step, number in enumerate(numbers):
        (folder / f"u{number}.csv").write_text(f'"U:0","U:1","p","Points:0"\n1,2,{step},0\n3,4,{step},0.5\n')


@pytest.mark.parametrize(
    "numbers",
    ["1 2 10", "-1 -2 -10", "_-2 _-1 _0.5", "0.8 0.9 0.10", "0.1 0.15 0.2", "0.09 0.10 0.11", "1e-05 0.5 1"],
)
def test_a_series_is_in_numeric_order(tmp_path, numbers):
    csv_series(tmp_path, numbers.split())
    listed = sorted(tmp_path.iterdir())
    (tmp_path / "README.txt").write_text("Three steps.")
    for source in (tmp_path, tmp_path / "u*.csv", listed):
        assert read(source, variable="p").tolist() == [[0, 0], [1, 1], [2, 2]]


@pytest.mark.parametrize(
    ("numbers", "cause"), [("0.10 0.5", "ambiguous"), ("1 01", "same number"), ("1 2 _final", "not one")]
)
def test_a_series_of_unclear_order_is_refused(tmp_path, numbers, cause):
    csv_series(tmp_path, numbers.split())
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, variable="p")


def test_the_columns_of_a_series(tmp_path):
    csv_series(tmp_path, "12")
    assert read(tmp_path, variable="U").tolist() == [[1, 2, 3, 4]] * 2
    with pytest.raises(ValueError, match="variable=.*'U:0', 'U:1', 'p'"):
        read(tmp_path)
    with pytest.raises(ValueError, match="Did you mean 'p'"):
        read(tmp_path, variable="P")
    with pytest.raises(FileNotFoundError, match="no snapshot files"):
        read(tmp_path / "v*.csv")
    for rows, cause in (("1,0.5\n1,0", "another order"), ("1,0", "have 1 values")):
        (tmp_path / "u3.csv").write_text("p,Points:0\n" + rows)
        with pytest.raises(ValueError, match=f"u3.csv.*{cause}"):
            read(tmp_path, variable="p")


def test_only_the_columns_that_are_read_need_be_numbers(tmp_path):
    for step in range(2):
        (tmp_path / f"u{step}.csv").write_text(f"x;u;note;q\n0;{step},5;checked;NaN\n1;2;ok;3")
    assert read(tmp_path, variable="u").tolist() == [[0.5, 2], [1.5, 2]]


def test_a_series_of_arrays(tmp_path):
    for step, row in enumerate(U):
        np.save(tmp_path / f"row{step}.npy", row)
        np.save(tmp_path / f"run{step}.npy", U.T + step)
    assert np.array_equal(read(tmp_path / "row*"), U)
    assert np.array_equal(read(tmp_path / "run*", axis=1), np.vstack([U, U + 1, U + 2]))


def test_a_series_of_vtu_files(tmp_path):
    for number, row in zip((1, 2, 10), U, strict=True):
        meshio.Mesh(POINTS, CELLS, {"u": row}, {"material": [[1]]}).write(tmp_path / f"u_{number}.vtu")
    entries = [f'<DataSet timestep="{t}" file="u_{n}.vtu"/>' for t, n in ((5, 1), (0.5, 2))]
    (tmp_path / "u.pvd").write_text(f"<VTKFile><Collection>{''.join(entries)}</Collection></VTKFile>")
    assert np.array_equal(read(tmp_path), U)
    assert np.array_equal(read(tmp_path / "u.pvd"), U[[1, 0]])


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_an_xdmf_time_series(tmp_path, monkeypatch, storage):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf", storage) as series:
        series.write_points_cells(POINTS, CELLS)
        for time, row in zip(T, U, strict=True):
            series.write_data(time, {"u": row, "v": -row})
    monkeypatch.chdir(tmp_path.parent)
    assert np.array_equal(read(tmp_path / "a.xdmf", variable="v"), -U)
    with pytest.raises(ValueError, match="'u', 'v'.*variable="):
        read(tmp_path / "a.xdmf")


def test_xdmf_steps_may_be_slabs_of_one_array(tmp_path):
    heavy = save(tmp_path, "h5", u=U)
    grids = "".join(
        f'<Grid><Time Value="{k}"/><Attribute Name="u"><DataItem ItemType="HyperSlab">'
        f'<DataItem Dimensions="3 2">{k} 0 1 1 1 4</DataItem>'
        f'<DataItem Format="HDF">{heavy.name}:/u</DataItem>'
        "</DataItem></Attribute></Grid>"
        for k in range(3)
    )
    path = tmp_path / "a.xmf"
    path.write_text(f'<Xdmf><Domain><Grid CollectionType="Temporal">{grids}</Grid></Domain></Xdmf>', "utf-16")
    assert np.array_equal(read(path), U)
    heavy.unlink()
    with pytest.raises(FileNotFoundError, match="données"):
        read(path)


@pytest.mark.parametrize(
    ("name", "options", "shape", "sigma"),
    [
        ("AC.mat", {}, (201, 512), [219.82044, 56.091371, 15.629830]),
        ("Burgers.npz", {}, (100, 256), [95.771418, 21.576108, 4.7140013]),
        ("heat_90.npy", {"axis": 1}, (100, 441), [21.360532, 8.9856811, 0.12500745]),
        ("tut1_snapshots.npy", {"axis": 0}, (8, 304), [33.411786, 2.4624240, 0.0044223227]),
        ("velocity*.csv", {"variable": "U:0"}, (3, 7219), [882.94145, 32.279359, 8.1401963]),
    ],
)
def test_real_files(samples, name, options, shape, sigma):
    snapshots = read(samples / "snapshots" / name, **options)
    assert snapshots.shape == shape
    assert np.linalg.svd(snapshots, compute_uv=False)[:3] == pytest.approx(sigma)


@pytest.mark.parametrize("kind", ["f4", "f8", "i2"])
def test_netcdf_steps_that_were_never_written(tmp_path, kind):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        file.createDimension("x", 2)
        file.createVariable("whole", kind, ("x", "time"))[:] = [[1, 2, 3], [4, 5, 6]]
        file.createVariable("cut", kind, ("time", "x"))[:2] = 1
    assert read(tmp_path / "a.nc", variable="whole").tolist() == [[1, 4], [2, 5], [3, 6]]
    with pytest.raises(ValueError, match=r"NaN.*\(2, 0\)"):
        read(tmp_path / "a.nc", variable="cut", axis=0)


def test_columns_of_several_fields_are_not_taken_for_steps_of_one(tmp_path):
    header = "% X   u (K) @ t=0   c @ t=0   u (K) @ t=1   c @ t=1"
    (tmp_path / "a.txt").write_text(f"{header}\n0 1.5 2 3 4\n1 5 6 7 8")
    assert read(tmp_path / "a.txt", variable="u").tolist() == [[1.5, 5], [3, 7]]
    with pytest.raises(ValueError, match="several fields.*variable="):
        read(tmp_path / "a.txt")


def test_point_data_needs_no_cells_that_meshio_knows(tmp_path):
    path = tmp_path / "a.vtu"
    cells = [("triangle", [[0, 1, 2], [0, 2, 3]])]
    meshio.Mesh(POINTS, cells, {"u": np.arange(4.0)}, {"c": [[1.0, 2.0]]}).write(path, binary=False)
    path.write_text(path.read_text().replace("5\n5\n", "5\n6\n"))  # 6 is a strip of triangles.
    assert read(path, variable="u").tolist() == [[0, 1, 2, 3]]
    with pytest.raises(ValueError, match="1 of its 2 cells"):
        read(path, variable="c")
