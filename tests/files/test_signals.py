"""Times and values from tables and arrays."""

import numpy as np
import pytest
import scipy.io

import torchpod as tp
from torchpod.files.tables.signals import read_knots


def read(tmp_path, text, variable=None):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return read_knots(tmp_path / "a.csv", "power", variable)


@pytest.mark.parametrize(
    ("text", "variable"),
    [
        ("0,5\n10,20\n30,15", None),
        ("0 1 5\n10 1 20\n30 1 15", "2"),
        (",time_s,P (W)\n0,0,5\n1,10,20\n2,30,15", None),
        ("Log 7\nPOWER/W;Time in s;T\n5,0;0;293\n20,0;10;294\n15,0;30;295", None),
        ("T,POWER\n0,5\n10,20\n30,15", None),
        ("Zeit [s]\tLeistung\n0\t5\n10\t20\n30\t15", None),
        ("time_min,time_s,a,heater_W\n0,0,1,5\n0.17,10,1,20\n0.5,30,1,15", "heater"),
        ("Clock;P\n00:00:00;5,0\n00:00:10;20,0\n0:00:30.0;15,0", None),
        ("2024-02-29 23:59:50,5\n2024-03-01 00:00:00,20\n2024-03-01 00:00:20,15", None),
        (
            "Start 2024-03-31 01:00:00\nP time\n5 2024-03-31T01:59:50+01:00\n"
            "20 2024-03-31T03:00:00+02:00\n15 2024-03-31T01:00:20Z",
            None,
        ),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, variable):
    knots = read(tmp_path, text, variable)
    assert (knots.times.tolist(), knots.values.tolist()) == ([0, 10, 30], [5, 20, 15])


def test_arrays(tmp_path):
    t, values = np.array([0.0, 10, 30]), np.array([5.0, 20, 15])
    np.save(tmp_path / "a.npy", np.c_[t, values])
    np.savez(tmp_path / "a.npz", time=t, other=t, power=values)
    scipy.io.savemat(tmp_path / "a.mat", {"t": t, "u": values, "gain": 2})
    for name in ("a.npy", "a.npz", "a.mat"):
        knots = read_knots(tmp_path / name, "power", None)
        assert np.array_equal([knots.times, knots.values], [t, values])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,a,b\n0,1,2\n1,3,4", "several columns.*'a', 'b'"),
        ("a,b\n0,1\n1,3", r"which of the columns \['a', 'b'\]"),
        ("index,power\n0,1\n1,3", "which of the columns"),
        ("t,a\n0,1\n2,3\n1,3", "1 follows 2 at line 4. Sort"),
        ("t,a\n0,1\n0,3", "For a jump"),
        ("t,a\n0,1\n1,NaN", "NaN.*line 3"),
        ("t,a\n1:30,1\n2:30,3", "rows of numbers|not a real number"),
        ("Date,a\n45413.4,3\n45413.5,1", "days or seconds"),
        ("time,a\n01/05/2024 10:30:00,1\n02/05/2024 10:31:00,3", "'02/05/2024 10:31:00'.*could be swapped"),
        ("t\n0\n1", "no values"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text)


def test_read_signal_gives_a_signal(tmp_path):
    (tmp_path / "a.csv").write_text("t (min),a,b\n0,1,2\n1,3,4")
    signal = tp.read_signal(tmp_path / "a.csv", variable="b", kind="step", time_scale=60)
    assert isinstance(signal, tp.Signal) and signal([59, 60]).tolist() == [2, 4]
    for options, cause in (
        ({}, "Name one with variable=.*'a', 'b'"),
        ({"kind": "cubic"}, "kind"),
        ({"time_scale": 0}, "time_scale=0 must be positive"),
        ({"time_scale": "60"}, "must be a number"),
        ({"variable": 1}, "variable=1 must be the name"),
    ):
        with pytest.raises((ValueError, TypeError), match=cause):
            tp.read_signal(tmp_path / "a.csv", **options)
