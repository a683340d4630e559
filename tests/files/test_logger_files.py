"""Tables over time as data loggers write them."""

from pathlib import Path

import numpy as np
import pytest
from support import rbdo, rbdo_json

import rbcli
from rbcli import stages
from rbcli.errors import InputError
from rbcli.files.logs import TableOptions

LUMP = """
parameters = { h = [0.2, 2], P = [0, 10] }
time = { end = 8, step = 1 }
mesh = { box = [[0, 0], [1, 1]], nodes = [2, 2] }
equation = { capacity = 2, reaction = "h", source = "P", initial = 0 }
output = { T.mean = "domain", edge.mean = "left" }
greedy.samples = 100
"""
TIMES = np.arange(9.0)
POWER = np.where((TIMES >= 2) & (TIMES < 5), 6.0, 0)
RISE = sum(s * 12 * (1 - np.exp(-(TIMES - t).clip(0) / 4)) for s, t in ((1, 2), (-1, 5)))


def read(text, **options):
    Path("log.csv").write_text(text, "utf-8")
    notices = []
    table = TableOptions(**options).read_log(
        Path("log.csv"), ["P", "Tj", "C"], notices.append, ["Tj"]
    )
    return table.numbers, " ".join(notices)


@pytest.mark.parametrize(
    "stamps",
    [
        "2026-03-02 23:59:59.5|2026-03-03 00:00:01",
        "2026-03-29T01:59:59.5+01:00|2026-03-29T03:00:01+02:00",
        "31.12.2025 23:59:59,500|01.01.2026 00:00:01,000",
        "3/2/2026 11:59:59.5 PM|3/3/2026 12:00:01 AM",
        "02/03/2026 23:59:59:500|03/03/2026 00:00:01:000",
        "Mon Mar 2 14:00:00.5 2026|Mon Mar 2 14:00:02 2026",
        "23:59:59.5|0:00:01",
    ],
)
def test_timestamps_count_from_the_first_row(stamps):
    rows = "".join(f"{stamp};1\n" for stamp in stamps.split("|"))
    assert read(f"Timestamp;P\n{rows}")[0]["time"].tolist() == [0, 1.5]


def test_a_date_may_have_its_own_column_and_plain_numbers_are_not_shifted():
    text = "Date,Time,P\n2026-01-05,10:00:00,1\n2026-01-07,10:00:05,1"
    assert read(text)[0]["time"].tolist() == [0, 2 * 86400 + 5]
    assert read("t,P\n0.25,1\n3,1")[0]["time"].tolist() == [0.25, 3]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("14:00,1\n14:01,1", "hours and minutes"),
        ("01/02/2026 10:00:00,1\n01/05/2026 10:00:00,1", "day or the month"),
        ("2026-02-27 10:00:00,1\n2026-02-30 10:00:00,1", "row 3"),
    ],
)
def test_a_doubtful_timestamp_is_refused(rows, words):
    with pytest.raises(InputError, match=words):
        read(f"time,P\n{rows}")


@pytest.mark.parametrize("header", ["101 <Tj> (C)", "CH1: Tj [K]", "Tj_degC", "Tj °C", "AI0 (Tj)"])
def test_a_channel_and_a_unit_may_stand_beside_a_name(header):
    numbers, notices = read(f"Date: today\nElapsed time (s),{header},102 (C),P max\n0,25,1,2")
    assert numbers.keys() == {"time", "Tj"} and "as Tj" in notices


def test_gaps_and_overloads_are_left_out_and_an_input_is_bridged():
    text = "time,P,Tj\n0,1,20\n1,,+9.90000000E+37\n2,OVLD,\n4,5,NaN\n5,5,21"
    numbers, notices = read(text)
    assert numbers["P"].tolist() == [1, 2, 3, 5, 5] and "row 3, column Tj" in notices
    assert np.isnan(numbers["Tj"]).tolist() == [False, True, True, True, False]
    assert read(text, hold=True)[0]["P"].tolist() == [1, 1, 1, 5, 5]


@pytest.fixture(scope="module")
def lump(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lump")
    (folder / "lump.toml").write_text(LUMP)
    stages.run(folder / "lump.toml", folder / "artifacts", until="greedy")
    return stages.export(folder / "lump.h5", folder / "artifacts").path


def save(name, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    Path(name).write_text("\n".join([header, *rows]))


def test_predict_holds_rows_that_have_no_time(lump):
    save("p.csv", "Supply", POWER)
    line = f"predict {lump} --set h=0.5 --history p.csv"
    (result,) = rbdo_json(f"{line} --interval 1 --column Supply=P")["results"]
    assert result["outputs"]["T"] == pytest.approx(RISE, abs=1e-5)
    assert "--interval" in rbdo(f"{line} --column Supply=P", 2).stderr
    assert "'Suply'" in rbdo(f"{line} --interval 1 --column Supply=P --column Suply=h", 2).stderr


def test_calibrate_aligns_two_loggers_and_skips_what_they_missed(lump):
    stamps = [f"2026-03-02 14:00:0{second}" for second in range(9)]
    save("p.csv", "time,P", stamps, POWER)
    gappy = ["", *RISE[4:-1], "9.9E+37"]
    save("t.csv", "time,CH1 T (K),edge", stamps[3:], RISE[3:], gappy)
    fit = rbdo_json(f"calibrate {lump} --measured t.csv --history p.csv --hold --fit h --starts 1")
    assert fit["parameters"]["h"] == pytest.approx(0.5, rel=1e-5)
    assert fit["degrees_of_freedom"] == 6 + 4 - 1


def test_the_first_value_of_a_late_log_holds_back_to_0(lump):
    times = TIMES + 0.2
    rise = 12 * (1 - np.exp(-times / 4))
    rise[2], rise[5] = np.nan, 9.9e37
    table = {"time": times, "P": np.r_[[6] * 8, 0], "T": rise}
    fit = rbcli.calibrate(rbcli.load(lump), table, "h", hold=True, starts=1)
    assert fit.parameters["h"] == pytest.approx(0.5, rel=1e-5) and "overload" in fit.notices[0]
