"""The public Python surface."""

import re
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import numpy as np
import obspy
import pytest

import nodes
import pipeline
from nodes.commands.simulate import simulate
from nodes.sources.traces import Traces

MANUAL = (Path(__file__).parents[2] / "docs" / "python.md").read_text()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    (folder / "topology.yaml").write_text(
        "simulator: {seed: 3, stations: 10, aperture_km: 5, duration_s: 150, events_per_hour: 120, timing: regular,"
        " mw_min: 1, faults: {gaps_per_hour: 20}}"
    )
    simulate(folder / "topology.yaml", folder / "field")
    return folder


@pytest.fixture(scope="module")
def examples(folder):
    """The names that the manual's examples leave behind."""
    names = {}
    with chdir(folder):
        for code in re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL):
            exec(code, names)
    return names


def test_the_examples_find_the_simulated_events(folder, examples):
    rows = (folder / "field" / "reference" / "events.csv").read_text().splitlines()[1:]
    truth = [obspy.UTCDateTime(row.split(",")[1]) for row in rows]
    assert len(truth) >= 4
    for name in ("catalog", "own"):
        for time in truth:
            assert min(abs(event.origins[0].time - time) for event in examples[name]) < 0.1
    assert examples["own"][0].picks != examples["catalog"][0].picks
    assert examples["origin"].depth_km == pytest.approx(examples["catalog"][0].origins[0].depth / 1000, abs=0.2)


def test_the_catalog_is_that_of_the_command_also_from_masked_and_repeated_traces(folder, examples):
    flags = "--stations field/stations.xml --model field/model.csv --out out --set associator.false_per_day=0.1"
    subprocess.run(
        [sys.executable, "-m", "nodes", "process", "field/waveforms", *flags.split()], cwd=folder, check=True
    )
    assert examples["catalog"] == obspy.read_events(folder / "out" / "catalog.xml")

    untidy = examples["stream"].copy().merge() + examples["stream"][:2]
    assert any(np.ma.is_masked(trace.data) for trace in untidy)
    again = nodes.process(untidy, examples["inventory"], examples["model"], settings=["associator.false_per_day=0.1"])
    assert again == examples["catalog"]


def test_bad_input_is_named(examples):
    stream, inventory = examples["stream"], examples["inventory"]
    with pytest.raises(pipeline.InputError, match="no seismic waveforms"):
        nodes.process(obspy.Stream(), inventory)
    with pytest.raises(pipeline.InputError, match="no station of the waveforms"):
        nodes.process(obspy.read(), inventory)
    for setting, words in [("picker.treshold=3", "threshold"), ("output=here", "no key of picker")]:
        with pytest.raises(pipeline.InputError, match=words):
            nodes.process(stream, inventory, settings=[setting])


def test_traces_without_ground_motion_are_left_out_by_name(caplog):
    log = obspy.Trace(np.frombuffer(b"door open", "S1"), {"station": "A", "channel": "LOG"})
    assert len(Traces([*obspy.read(), log, obspy.Trace()]).channels) == 3
    assert ".A..LOG" in caplog.text


@pytest.mark.parametrize("package", [nodes, pipeline])
def test_every_public_name_exists_and_is_in_the_manual(package):
    for name in package.__all__:
        assert getattr(package, name).__name__ == name
        assert f"`{name}" in MANUAL
    assert not hasattr(package, "Floats")
