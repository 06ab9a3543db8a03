"""The times of logs, as loggers, spreadsheets and solvers write them."""

from datetime import datetime, timedelta

import pytest

import torchpod as tp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STEPS = [0, 60, 180, 3600 * 14, 86400 * 9]  # past midnight, noon, and the twelfth of the month
MOMENTS = [datetime(2024, 3, 5, 23, 58) + timedelta(seconds=step) for step in STEPS]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        signal = tp.read_signal(tmp_path / "log.csv", **options)
        return signal.times.tolist(), signal.values.tolist()

    return read


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", "%Y-%m-%d %H:%M:%S"),
        ("Timestamp", "%Y-%m-%dT%H:%M:%S.%fZ"),
        ("time", "%Y-%m-%d %H:%M:%S +0200"),
        ("time", "%Y-%m-%d %H:%M:%S+02"),
        ("time", "%Y-%m-%d %H:%M:%S CET"),
        ("When", "%d.%m.%Y %H:%M:%S"),
        ("Zeit", "%d.%m.%y %H:%M"),
        ("time", "%Y/%m/%d %H:%M:%S"),
        ("time", "%d %b %Y %H:%M:%S"),
        ("time", "%d-%b-%Y %H:%M:%S"),
        ("time", "%d/%m/%Y %H:%M"),
        ("time", "%d/%m/%y %H:%M"),
        ("time", "%m/%d/%Y %I:%M:%S %p"),
        ("time", "%Y%m%dT%H%M%S"),
        ("Date|Time", "%Y-%m-%d|%H:%M:%S"),
        ("Time|Date", "%H:%M:%S|%Y-%m-%d"),
        ("Datum|Uhrzeit", "%d.%m.%Y|%H:%M"),
        ("Date|Time", "%Y%m%d|%H:%M:%S"),
        ("Date|Time", "%m/%d/%Y|%I:%M %p"),
        ("sensor|Timestamp", "probe|%Y-%m-%d %H:%M:%S"),
        (None, "%Y-%m-%d|%H:%M:%S"),
        (None, "%Y%m%d|%H:%M:%S"),
        (None, "[%Y-%m-%d %H:%M:%S]"),
        ("time", "%Y%m%d%H%M%S"),
        ("MESS_DATUM", "%Y%m%d%H%M"),
        ("time", "%Y%m%d:%H%M"),
        ("time", "%Y-%m-%d_%H-%M-%S"),
        ("time", "%m/%d/%Y %H:%M:%S:250"),
        ("Date|Time", "%d.%m.%Y|%H.%M.%S"),
        ("LogDate|LogTime", "%Y%m%d|%H:%M:%S"),
        ("DOY|Time", "%j|%H:%M:%S"),
        ("Year|Month|Day|Hour|Minute", "%Y|%m|%d|%H|%M"),
        ("Year|Month|Day|Time", "%Y|%b|%d|%H:%M"),
        ("year|doy|hr|min|sec", "%Y|%j|%H|%M|%S"),
        ("Date|Hour|Minute", "%Y-%m-%d|%H|%M"),
    ],
)
def test_stamps(read, header, form, delimiter):
    rows = [f"{header}|power"] * bool(header) + [f"{m:{form}}|{-k - 0.5}" for k, m in enumerate(MOMENTS)]
    assert read("\n".join(rows).replace("|", delimiter)) == (STEPS, [-0.5, -1.5, -2.5, -3.5, -4.5])


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("time,power\n11:59:00 AM,5\n12:00:00 PM,2\n1:00:00 PM,3", [43140, 43200, 46800]),
        ("time,half,power\n12:00:00,AM,5\n12:00:00,PM,2\n1:00:00,PM,3", [0, 43200, 46800]),
        ("time,power\n00:00:00,5\n23:00:00,2\n36:00:00,3", [0, 82800, 129600]),
        ("time,power\n0 days 00:00:00,5\n0 days 23:00:00,2\n1 days 12:00:00,3", [0, 82800, 129600]),
        ("time (mm:ss),power\n0:00,5\n1:30,2\n61:00,3", [0, 90, 3660]),
        ("time,power\nhh:mm,W\n0:00,5\n1:30,2\n2:00,3", [0, 5400, 7200]),
        ("time;power\n5.3.2024 1:00:00,25;5,0\n5.3.2024 1:00:00,5;2\n5.3.2024 1:00:01;3", [0, 0.25, 0.75]),
        ("date,power\n2024-02-28,5\n2024-02-28 12:00,2\n2024-03-01,3", [0, 43200, 172800]),
        ('time,power\n"May 1, 2024 1:00 PM",5\n"May 1, 2024 1:01 PM",2\n"May 2, 2024",3', [0, 60, 39600]),
        ("t,P\n2024-10-27 02:59 CEST,5\n2024-10-27 02:00 CET,2\n2024-10-27 02:01 UTC+1,3", [0, 60, 120]),
        ("t,zone,P\n2024-11-03 1:59,-0400,5\n2024-11-03 1:00,-0500,2\n2024-11-03 1:01,-0500,3", [0, 60, 120]),
        ("time,power\n05/03/2024 10:00,5\n05/03/2024 10:01,2\n05/03/2024 10:02,3", [0, 60, 120]),
        ("time (dd/mm/yyyy),P\n05/03/2024 23:59,5\n06/03/2024 0:00,2\n06/03/2024 0:01,3", [0, 60, 120]),
        ("time (mm/dd/yyyy),P\n05/03/2024,5\n06/03/2024,2\n07/03/2024,3", [0, 31 * 86400, 61 * 86400]),
        (
            "Date,Elapsed time,P\n2024-05-01,0:00:00,5\n2024-05-02,0:01:00,2\n2024-05-02,0:02:00,3",
            [0, 60, 120],
        ),
        ("Timestamp,time_s,P\n2024-05-01 10:00,7,5\n2024-05-01 10:00,8,2\n2024-05-01 10:00,9,3", [7, 8, 9]),
        (",power\n2024-05-01 10:00:00,5\n2024-05-01 10:01:00,2\n2024-05-01 10:02:00,3", [0, 60, 120]),
        ("time,P,note\n0:00:00,5,\n0:01:00,2,door open\n0:02:00,3,", [0, 60, 120]),
        ("5 May 2024,Rig 2\ntime,P\ns,W\n0:00:00,5\n0:01:00,2\n\ufefftime,P\ns,W\n0:02:00,3", [0, 60, 120]),
        ("Date,Time,P\n45413,23:59:00,5\n45414,0:00:00,2\n45415,0:00:00,3", [0, 60, 86460]),
        ("Date,Time,P\n2024-05-01,10:00:00,5\n,11:00:00,2\n2024-05-02,12:00:00,3", [0, 3600, 93600]),
        ("Date,Hour,P\n2024-05-01,10,5\n2024-05-02,11,2\n2024-05-03,12,3", [0, 90000, 180000]),
        ("time,P\n20240430,5\n20240501,2\n20240502,3", [0, 86400, 172800]),
        ("time,P\n2024-05-01 11 AM,5\n2024-05-01 12 PM,2\n2024-05-01 1 PM,3", [0, 3600, 7200]),
        ("Time,ms,P\n10:00:00,0,5\n10:00:00,500,2\n10:00:01,250,3", [36000, 36000.5, 36001.25]),
        ("Time,ms\n10:00:00,5\n10:00:01,2\n10:00:02,3", [36000, 36001, 36002]),
        ("Time,P\n9:59:58,5\n10:0:1,2\n10:1:0,3", [35998, 36001, 36060]),
        ("Time,P\n23:00:00,5\n1.00:00:00,2\n1.01:00:00,3", [82800, 86400, 90000]),
        ("Time,P,half\n10:00:00,5,AM\n11:00:00,2,PM\n11:30:00,3,PM", [36000, 82800, 84600]),
        ("t,P,zone\n2024-03-31 1:59,5,CET\n2024-03-31 3:00,2,CEST\n2024-03-31 3:01,3,CEST", [0, 60, 120]),
        (
            "t,P\n2024-10-27T02:59+02:00[Europe/Berlin],5\n2024-10-27 02:00 +0100 CET,2\n2024-10-27 01:01Z,3",
            [0, 60, 120],
        ),
        (
            '"Title"\n"#","Date Time, GMT-05:00","T, °C"\n'
            "1,05/21/24 11:59:00 PM,5\n2,05/22/24 12:00:00 AM,2\n3,05/22/24 12:01:00 AM,3",
            [0, 60, 120],
        ),
        (
            "LabVIEW Measurement\t\nTime\t10:00:00.1\n***End_of_Header***\t\nChannels\t1\t\n***End_of_Header***\n"
            "X_Value\tP\tComment\n0.0\t5.0\n1.0\t2.0\n2.0\t3.0",
            [0, 1, 2],
        ),
        ('"time\n(s)",P,note\n0,5,"door\nopen"\n1,2,"\n2,3,"', [0, 1, 2]),
        ("Timestamp (s),P\n1714557600,5\n1714557660,2\n1714557720,3", [0, 60, 120]),
        ("Date,time,P\n2024-05-01,0,5\n2024-05-02,86400,2\n2024-05-04,259200,3", [0, 86400, 259200]),
        ("time,P \n0:00:00,5 \n0:00:01,2 \n0:00:02,3 ", [0, 1, 2]),
        ("Days,Time,P\n0,08:00:00,5\n0,09:00:00,2\n1,10:00:00,3", [0, 3600, 93600]),
        ("test_day_no,Time,P\n1,08:00:00,5\n1,09:00:00,2\n2,10:00:00,3", [0, 3600, 93600]),
        ("Time,P\n-00:00:10.5,5\n00:00:20,2\n00:00:30,3", [-10.5, 20, 30]),
        ("Time,P\n-1 days +23:59:50,5\n0 days 00:00:00,2\n1d 00:00:30,3", [-10, 0, 86430]),
        ("Time (dd:hh:mm:ss),P\n00:00:00:00,5\n00:23:00:00,2\n01:00:00:01,3", [0, 82800, 86401]),
        ("Seconds,power\n0,5\n1,2\n2,3", [0, 1, 2]),
        ("time,power\n36000,5\n36060,2\n36120,3", [36000, 36060, 36120]),
    ],
)
def test_logs(read, text, times):
    assert read(text) == (times, [5, 2, 3])


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("time,power\nmin,W\n0,5\n1,6", "'min'"),
        ("time,power\nmin,1\n0,5\n1,6", "'min'"),
        ("time power\n[h] [W]\n0 5\n1 6", "'h'"),
        ("Zeit;Leistung\nms;W/m²\n0;5\n1;6", "'ms'"),
        ("time;P\nStd;W\n0;5\n1;6", "'Std'"),
        ("Minutes,power\n0,5\n1,6", "'Minutes'"),
        ("elapsed_h,power\n0,5\n1,6", "'h'"),
        ("millis,power\n0,5\n1,6", "'millis'"),
        ("timeMs,power\n0,5\n1,6", "'Ms'"),
        ("time,power\n1714557600000,5\n1714557660000,6", "Unix"),
        ("Date,Time,power\n2024-05-01,100000,5\n2024-05-02,110000,6", "without the dates"),
        ("Time,power\n080000,5\n083000,6", "without its colons"),
        ("Date,Time,power\n2024-05-01,800,5\n2024-05-01,830,6", "without its colons"),
        ("time,power\n45413.5,5\n45413.75,6", "days"),
    ],
)
def test_times_in_another_unit_are_warned_of(read, text, unit):
    with pytest.warns(UserWarning, match=f"{unit}.*time_scale"):
        times, values = read(text)
    assert read(text, time_scale=60) == ([60 * time for time in times], values) and values == [5, 6]


@pytest.mark.parametrize(
    "text",
    [
        "Jour,Heure,P\n1,08:00:00,5\n1,09:00:00,6\n2,10:00:00,7",
        "Fecha,Hora,P\n5 ene 2024,08:00:00,5\n6 ene 2024,09:00:00,6",
        "Day of test,P,Time\n1,5,08:00:00\n2,6,09:00:00",
        "Weekday,Time,P\nMon,08:00:00,5\nTue,09:00:00,6",
        "Day,Time,P\n1,0,5\n2,3600,6",
        "Date,Time,P\n45356,0.25,5\n45357,0.5,6",
        "utc_offset,time,P\n1,2024-03-31 01:30,5\n2,2024-03-31 03:30,6",
        "nanosec,sec,P\n250000000,10,5\n500000000,11,6",
    ],
)
def test_a_column_that_may_belong_to_the_times_is_named(read, text):
    with pytest.warns(UserWarning, match=f"column '{text.split(',')[0]}'.*time_scale"):
        doubted = read(text, variable="P")
    assert read(text, variable="P", time_scale=1) == doubted


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Record", "1021 1022 1023 1024"),
        ("Valve", "0 1 0 1"),
        ("T", "20.5 20.6 21 22"),
        ("Day temp", "9 7 8 8"),
    ],
)
def test_data_before_a_clock_are_no_days(read, name, cells):
    rows = [f"{cell},0:0{k}:00,5" for k, cell in enumerate(cells.split())]
    assert read("\n".join([f"{name},Time,P", *rows]), variable="P")[0] == [0, 60, 120, 180]


def test_numbered_dates_count_from_the_first_row(read):
    assert read("Date,a\n45413.5,3\n45413.75,4", time_scale=86400) == ([0, 21600], [3, 4])


def test_a_minimum_is_no_minute(read):
    assert read("Date,Hour,min,max\n2024-05-01,1,7,8\n2024-05-01,2,3,9", variable="max") == (
        [0, 3600],
        [8, 9],
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "Timestamp,P\n2024-05-01 10:00,5\n2024-05-01 10:00,6",
            "'Timestamp'.*'2024-05-01 10:00' at line 3. Keep",
        ),
        ("time,P\n23:59:00,5\n00:00:00,6", "'00:00:00' follows '23:59:00' at line 3.*midnight"),
        ("time,P\n10:00:01:12,5\n10:00:02:15,6", "line 2 has '10:00:01:12'.*hundredths"),
        ("# t,P\n0,5\n1,6\n# P,t\n7,2", "line 4 repeats the header"),
        ("time,P\n3:00:00,5\n2:00:00,6\n1:00:00,6", "oldest first"),
        ("time,P\n2024-02-28 10:00,5\n2024-02-30 10:00,6", "line 3 has '2024-02-30 10:00'"),
        ("time,P\n13/03/2024 10:00,5\n03/14/2024 10:00,6", "line 3 has '03/14/2024 10:00'"),
        ("time,P\n2024-05-01 10:00,5\n10:01:00,6", "line 3 has '10:01:00'"),
        ("When,P\n1 Mai 2024 10:00,5\n1 Mai 2024 10:01,6", "line 2 has '1 Mai 2024 10:00'"),
        ("Timestamp,P,note\nERR,5,a\n2024-05-01 10:00,6,b\n2024-05-01 10:01,6,b", "line 2 has 'ERR'"),
        ("time,P\n13:00:00 PM,5\n14:00:00 PM,6", "line 2 has '13:00:00 PM'"),
        ("time,P\n2024-05-01 10:00+02,5\n2024-05-01 10:01,6", "line 3.*time zone"),
        ("time,P\n2024-05-01 10:00 IST,5\n2024-05-01 10:01 UTC,6", "line 2.*time zone"),
        (
            "Date,Time,P\n05/03/2024,23:59:00,5\n06/03/2024,0:00:00,6",
            r"line 3.*month could be swapped.*dd/mm",
        ),
        ("Month,Day,Time,P\n1,5,10:00:00,5\n2,6,11:00:00,6", "'Month' changes"),
        ("time,P\nMay 1 10:00:00,5\nMay 1 10:01:00,6", "line 2.*has no year"),
        ("time;P\n10:00:00;5 W\n10:01:00;6 W", "line 2, column 2 is '5 W'"),
        ("Day,Hour,P\n0,0,5\n2,48,6", "line 3 has '48' in the column 'Hour'"),
        ("Date,Time,P\n2024-05-01,86340,5\n2024-05-02,0,6", "line 3.*days in the column 'Date'"),
        ('time,P,note\n0,5,"a\nb"\n1,x,c', "line 4, column 2"),
        ("time,P\n0:00:00,5\n0:00:01,#N/A", "line 3, column 2: '#N/A'"),
        ("Day,Time,P\nMon,10:00:00,5\nTue,11:00:00,6", "line 2 has 'Mon' in the column 'Day'"),
        ("time;P\n05.03.2024 10:00;1.234\n05.03.2024 10:01;2", "decimals or thousands"),
    ],
)
def test_a_message_quotes_the_file(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


COMSOL = "% Model:              own.mph\n% Table:              Probe Table 1\n"


@pytest.mark.parametrize(
    ("header", "variable"),
    [
        ('"p-rfile"\n"Time Step" "power etc.."\n("Time Step" "power" "flow-time")', None),
        (f"{COMSOL}% T (K), Probe 1     Power (W), Probe 2     Time (s)", "Power"),
        (f"{COMSOL}% Step     Power\xa0(W),\xa0Probe\xa01     Time\xa0(s)", "Power"),
        (f"{COMSOL}% Step     Power (W), Domain Probe 2 Time (s)", "Power (W), Domain Probe 2"),
    ],
)
def test_the_headers_of_fluent_and_comsol(read, header, variable):
    assert read(f"{header}\n0 300 0\n1 305 0.5\n2 303 1", variable=variable) == ([0, 0.5, 1], [300, 305, 303])
