import csv
import subprocess
import sys
from datetime import datetime

import numpy as np
import obspy
import pytest

from tests.pipeline.picking.signals import START_NS, noise, quake


def run_pick(*arguments):
    command = [sys.executable, "-m", "nodes", "pick", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def write(path, station, rate_hz, rows):
    start = obspy.UTCDateTime(ns=START_NS)
    header = {"network": "XX", "station": station, "sampling_rate": rate_hz, "starttime": start}
    traces = [
        obspy.Trace(np.rint(row).astype(np.int32), header | {"channel": f"HH{letter}"})
        for letter, row in zip("ZNE", rows, strict=False)
    ]
    obspy.Stream(traces).write(path, "MSEED")


def picks_in(folder):
    with (folder / "picks.csv").open() as file:
        return list(csv.DictReader(file))


def test_each_sensor_is_picked_at_its_own_rate(tmp_path):
    write(tmp_path / "a.mseed", "A", 100, noise(6000, 1, 1e6) + quake(6000, 2000, 2300))
    write(tmp_path / "b.mseed", "B", 500, noise(30_000, 2) - quake(30_000, 29_000, 29_400))
    write(tmp_path / "c.mseed", "C", 100, noise(6000, 3)[:1])
    result = run_pick(tmp_path / "*.mseed", "--out", tmp_path / "out")
    assert result.returncode == 0, result.stderr
    assert "4 picks" in result.stdout + result.stderr
    picks = picks_in(tmp_path / "out")
    assert [(each["station"], each["phase"], each["polarity"], each["event_id"]) for each in picks] == [
        ("A", "P", "U", ""),
        ("A", "S", "", ""),
        ("B", "P", "D", ""),
        ("B", "S", "", ""),
    ]
    times_s = [datetime.fromisoformat(each["time"]).timestamp() - START_NS / 1e9 for each in picks]
    assert times_s == pytest.approx([20, 23, 58, 58.8], abs=0.02)


def test_limits_that_leave_no_band_are_refused_before_any_work(tmp_path):
    write(tmp_path / "a.mseed", "A", 100, noise(1000))
    result = run_pick(tmp_path / "a.mseed", "--out", tmp_path / "out", "--set", "picker.lowest_hz=60")
    assert (result.returncode, "picker.lowest_hz" in result.stderr, "Traceback" in result.stderr) == (2, True, False)
    assert not (tmp_path / "out").exists()
