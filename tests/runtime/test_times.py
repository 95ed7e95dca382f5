"""Dates and durations, in any unit and from any library."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgp
from jgp.runtime.checks import as_floats
from jgp.runtime.times import as_times

NOON = np.array(["2024-02-15T12"], "datetime64[h]")
HOUR = np.timedelta64(1, "h")
BERLIN = datetime.timezone(datetime.timedelta(hours=1))


@pytest.mark.parametrize(
    ("times", "unit", "count"),
    [
        (NOON.astype("datetime64[ns]"), "datetime64[D]", 19768.5),
        (NOON, "datetime64[M]", 54 * 12 + 1.5),
        (pd.Series(NOON), "datetime64[ms]", 19768.5 * 86_400_000),
        (
            pd.Series(NOON + HOUR).dt.tz_localize(BERLIN),
            "datetime64[D] UTC",
            19768.5,
        ),
        ([datetime.datetime(2024, 2, 15, 13, tzinfo=BERLIN)], "datetime64[D] UTC", 19768.5),
        ([datetime.date(1969, 12, 31)], "datetime64[h]", -24),
        ([datetime.timedelta(minutes=-90)], "timedelta64[h]", -1.5),
        (pd.to_timedelta(["36h"]), "timedelta64[D]", 1.5),
        (np.array(["NaT"], "timedelta64[s]"), "timedelta64[h]", np.nan),
    ],
)
def test_times_are_counted_in_the_unit_that_is_wanted(times, unit, count):
    assert_array_equal(as_times(times).counted("x", unit), [count])


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (NOON, "timedelta64[h]"),
        (np.timedelta64(1, "M"), "timedelta64[D]"),
        (np.datetime64("2500-01-01"), "datetime64[ns]"),
    ],
)
def test_times_that_cannot_be_so_counted_are_refused(times, unit):
    with pytest.raises(jgp.InputError, match="holds times of type"):
        as_times(times).counted("x", unit)


def test_what_has_to_be_assumed_is_said():
    with pytest.warns(jgp.JgpWarning, match="without a time zone.*taken as UTC"):
        as_times(NOON).counted("x", "datetime64[s] UTC")
    with pytest.warns(jgp.JgpWarning, match=r"y holds times.*timedelta64\[m\]"):
        assert as_floats(np.timedelta64(90, "m"), "y") == 90


HOURS = np.arange(0, 54, 3)


def clock(hours, unit):
    return (NOON + np.array(hours, "timedelta64[h]")).astype(f"datetime64[{unit}]")


@pytest.mark.parametrize(
    "table", [np.asarray, lambda own: {"when": own}, lambda own: pd.DataFrame({"when": own})]
)
def test_a_fit_reads_times_of_any_resolution(table, tmp_path):
    bounds = [clock([0, 60], "h")]
    jgp.fit(table(clock(HOURS, "ns")), np.sin(HOURS / 8), "sqexp-emp", bounds).save(tmp_path / "e")
    emulator = jgp.load(tmp_path / "e")
    for unit in "ns", "s", "m":
        assert_allclose(
            emulator.predict(table(clock([13, 37], unit))).mean, np.sin([13 / 8, 37 / 8]), atol=1e-3
        )
    assert emulator.integrate([clock([0, 24], "s")]).mean == pytest.approx(
        (1 - np.cos(3)) / 3, abs=1e-3
    )


def test_durations_beside_numbers():
    x = {"load": HOURS % 7, "wait": HOURS.astype("timedelta64[h]")}
    bounds = {"wait": (datetime.timedelta(0), pd.Timedelta("3D")), "load": (0, 6)}
    emulator = jgp.fit(x, x["load"] + HOURS, "sqexp-emp", bounds)
    assert emulator.bounds.tolist() == [[0, 6], [0, 72]]
    assert emulator.predict([[2, datetime.timedelta(minutes=90)]]).mean == pytest.approx(
        3.5, abs=0.01
    )
