"""Columns are told apart by their names."""

import numpy as np
import pytest

from torchpod.files.snapshots import read_snapshots
from torchpod.files.tables.nodal import node_coordinates, node_numbers, node_values
from torchpod.files.tables.parsing import parse_table

U = np.random.default_rng(0).normal(size=(5, 2))
T = np.array([0, 0.1, 0.25, 0.5, 2])
COUNT = np.arange(5)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def text(header, *columns, delimiter=","):
    rows = [delimiter.join(f"{value:.17g}" for value in row) for row in np.c_[columns]]
    return "\n".join([header, *rows])


def table(header, *columns):
    return parse_table(text(header, *columns).encode())


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.csv").write_text(content, encoding="utf-8")
        return read_snapshots(tmp_path / "a.csv", **options).numpy()

    return read


@pytest.mark.parametrize("time", ["time_s", "t/s", "Time in s", "TIME [ms]", "t_ms", "T (s)", "flow-time"])
@pytest.mark.parametrize("delimiter", [",", " "])
def test_times_with_units(read, time, delimiter):
    assert np.array_equal(
        read(text(delimiter.join(["a", time, "b"]), U[:, 0], T, U[:, 1], delimiter=delimiter)), U
    )


@pytest.mark.parametrize("other", ["iter", "dt", "Δt (s)", "Iteration", "i", "Step", "Unnamed: 0", ""])
def test_counters_and_step_sizes_are_no_values(read, other):
    assert np.array_equal(read(text(f"{other},t,a,b", COUNT, T, U)), U)


@pytest.mark.parametrize("name", ["T", "T_s", "k", "x_left", "t_wall", "n", "dT"])
def test_quantities_with_similar_names_are_values(read, name):
    assert np.array_equal(read(text(f"t,{name},b", T, U)), U)


@pytest.mark.parametrize("name", ["x_m", "X/mm", "x in m", "X Location (m)", "coord_x"])
def test_coordinates_with_units(read, name):
    assert np.array_equal(read(text(f"a,{name},b", U[:, 0], T, U[:, 1]), axis=1), U.T)


def test_parameters_are_no_values_but_a_constant_node_is(read):
    one = np.ones(5)
    assert np.array_equal(read(text("k,power,t,u(0.5 0.5),mean(u)", one, T**2, T, U)), U)
    assert np.array_equal(read(text("beta,t,u0,u1", one, T, U)), U)
    assert np.array_equal(read(text("u0,t,u1,u2", one, T, U)), np.c_[one, U])


@pytest.mark.parametrize(("column", "sign"), [(COUNT, "counts the rows"), (np.ones(5), "is constant")])
def test_an_unknown_counter_or_parameter_is_named(read, column, sign):
    with pytest.warns(UserWarning, match=f"'Schritt' is read as values, but it {sign}"):
        read(text("t,Schritt,u0,u1", T, column, U))


@pytest.mark.parametrize("place", ["x", "node"])
def test_a_long_table(read, place):
    rows = np.c_[T.repeat(2), np.tile([3, 7], 5), U.ravel()]
    assert np.array_equal(read(text(f"t,{place},u", rows)), U)
    assert np.array_equal(read(text(f"u,{place},t", rows[np.r_[8:-1:-2, 1:10:2], ::-1])), U)
    assert np.array_equal(read(text(f"t,{place},u,v", rows, -U.ravel()), variable="v"), -U)
    with pytest.raises(ValueError, match="2 rows for t = 0 but 1 for 2"):
        read(text(f"t,{place},u", rows[:-1]))
    rows[3, 1] = 8
    with pytest.raises(ValueError, match="points at t = 0.1 are not those at 0"):
        read(text(f"t,{place},u", rows))


def test_a_capital_t_is_a_time_only_where_it_can_be_no_temperature(read):
    assert np.array_equal(read(text("T,U0,U1", T, U)), U)
    assert np.array_equal(read(text("T,X,U", T.repeat(2), np.tile([3, 7], 5), U.ravel())), U)
    with pytest.raises(ValueError, match="'T' counts as a temperature"):
        read(text("T,P,V", T, U))


def test_notes_are_left_out_but_totals_and_numbers_with_units_are_refused(read):
    assert read("t,note,a\n0,heater on,1.5\n1,ok,2").tolist() == [[1.5], [2]]
    for content, cause in (("t,a,b\n0,1,2 K\n1,3,4 K", "'2 K'"), ("row,a\n0,1.5\n1,2\nTotal,3.5", "'Total'")):
        with pytest.raises(ValueError, match=cause):
            read(content, axis=0)


def test_an_imaginary_part_that_is_noise_is_dropped_with_a_warning(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, u=U * (1 + 1e-8j))
    with pytest.warns(UserWarning, match="Only the real part"):
        assert np.array_equal(read_snapshots(tmp_path / "a.npz"), U)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        (",x,y", (COUNT, U)),
        ("node,x,y", (COUNT + 1, U)),
        ("Node Number,X (m),Y (m)", (10 * COUNT[::-1], U[::-1])),
        ("y,x", (U[:, ::-1],)),
        ("Y_m,tag,X_m,id", (U[:, 1], T, U[:, 0], COUNT)),
        ("z,r", (U[:, ::-1],)),
        (",0,1", (COUNT, U)),
        ("", (U,)),
    ],
)
def test_nodes(header, columns):
    assert np.array_equal(node_coordinates(table(header, *columns), None, None).values, U)


@pytest.mark.parametrize(
    ("header", "columns", "cause"),
    [
        ("", (COUNT, U), "column 1 counts the rows"),
        ("Knoten,a,b", (COUNT, U), "'Knoten' counts the rows"),
        (",x,y", (COUNT[::-1], U), "index, column 1.*out of order"),
        ("node,x,y", (0 * COUNT, U), "'node' holds a number twice"),
        ("x_m,y_mm", (U,), "'x_m', 'y_mm'.*units"),
        ("x,X", (U,), "same coordinate"),
        ("a,y", (U,), "'a' beside 'y'"),
    ],
)
def test_nodes_that_are_ambiguous(header, columns, cause):
    with pytest.raises(ValueError, match=cause):
        node_coordinates(table(header, *columns), None, None)


def test_boundaries():
    members = np.array([4, 9, 14, 19, 24])
    for header, *columns in (
        (",node", COUNT, members),
        ("NODE,index", members, COUNT),
        ("id,node", COUNT, members),
        (",0", COUNT, members),
        ("x,y,node_id", U, members),
        ("inlet", members),
        ("", members),
    ):
        assert np.array_equal(node_numbers(table(header, *columns), None, None).values, members), header
    with pytest.raises(ValueError, match="several columns.*'node', 'tag'"):
        node_numbers(table("node,tag", members, COUNT), None, None)


def test_a_value_for_each_node():
    for header, variable, *columns in (
        (",load", None, COUNT, U[:, 0]),
        ("node,x,v,U (K)", None, COUNT[::-1], T, U[::-1, ::-1]),
        ("B/W,c", "b", U),
    ):
        assert np.array_equal(node_values(table(header, *columns), variable, None, "u").values, U[:, 0])
    with pytest.raises(ValueError, match="column = 0 is its index"):
        node_values(table(",a,b", COUNT, U), None, 0, "u")
    with pytest.raises(ValueError, match="several columns.*'a', 'b'"):
        node_values(table(",a,b", COUNT, U), None, None, "u")


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [
        ("r        z        T (K) @ t=0      T (K) @ t=1", " "),
        ("X        Y        T (K) @ 1: Time=0 s, k=5 T (K) @ 2: Time=1 s, k=5", " "),
        ("R        Z        u @ Time=0 min u @ Time=1 min", " "),
        ("r,z,T (K) @ 1: Time=0 s, k=5,T (K) @ 2: Time=1 s, k=5", ","),
    ],
)
def test_comsol_exports(read, header, delimiter):
    content = text(f"% Model:     own.mph\n% {header}", T, T**2, U, delimiter=delimiter)
    assert np.array_equal(read(content), U.T) and np.array_equal(read(content, axis=1), U.T)
