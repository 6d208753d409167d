"""The command line's manners, `asp init` and `asp check`."""

import logging
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

from nodes import commands
from nodes.formats.miniseed import write_packets
from nodes.topology.loading import load_topology
from pipeline.errors import InputError
from pipeline.records import NS_PER_S, ChannelId, Packet

STATIONS = "station,latitude,longitude,elevation_m\nA,64,-21,0\nB,64.01,-21,0\nC,64,-21.03,0\nQUIET,64.02,-21.02,0\n"


@pytest.fixture
def asp(monkeypatch, capsys):
    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["asp", *map(str, arguments)])
        with monkeypatch.context() as patch:
            patch.setattr(logging.root, "handlers", [])
            with pytest.raises(SystemExit) as ended:
                commands.main()
        return ended.value.code, *capsys.readouterr()

    return call


def record(folder, stations):
    samples = np.arange(1000, dtype=np.int32)
    channels = [ChannelId("XX", station, "", f"HH{axis}") for station in stations for axis in "ZNE"]
    folder.mkdir(parents=True, exist_ok=True)
    write_packets([Packet(channel, 1_700_000_000 * NS_PER_S, 100.0, samples) for channel in channels], folder)


@pytest.fixture
def field(tmp_path):
    """Names that say nothing, in a folder whose own name looks like markup and like a glob."""
    folder = tmp_path / "[red] field"
    record(folder / "day: 1", ["A", "B"])
    record(folder, ["C", "STRAY"])
    (folder / "one.txt").write_text(STATIONS)
    (folder / "two.txt").write_text("top_km,vp_km_s\n0,4\n2,6\n")
    (folder / "stations.csv").write_text("event_id,latitude,longitude\n1,64,-21\n")
    record(folder / "old results", ["D"])
    (folder / "old results" / "catalog.sqlite").touch()
    return folder


def test_help_lists_every_command_and_loads_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "nodes", "--help"], capture_output=True, text=True)
    listed = {line.split()[0] for line in done.stdout.partition("Commands:\n")[2].splitlines()}
    assert listed >= {"run", "process", "pick", "associate", "locate", "simulate", "init", "check"}
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "scipy", "obspy", "pyproj", "trio", "zmq"}


def test_version(asp):
    assert asp("--version") == (0, f"asp {version('asp-seismic')}\n", "")


def test_a_message_keeps_a_long_path_whole(asp, tmp_path):
    path = tmp_path / ("[bold]long name " * 10) / "topology.yaml"
    assert asp("check", path) == (2, "", f"error: {path}: cannot read the topology: No such file or directory\n")


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (ExceptionGroup("tasks", [ExceptionGroup("inner", [InputError("bad")])]), 2, "bad"),
        (PermissionError(13, "Permission denied", "/out"), 2, "/out: Permission denied"),
        (OSError(28, "No space left on device"), 1, "cannot write: No space left on device"),
    ],
)
def test_what_the_user_can_fix_has_no_traceback(asp, monkeypatch, error, status, message):
    def fail(**_):
        raise error

    monkeypatch.setattr(commands, "app", fail)
    assert asp() == (status, "", f"error: {message}\n")


def test_init_finds_files_by_content_and_check_matches_them(asp, field):
    status, out, _ = asp("init", field)
    assert status == 0
    assert "(12 files)" in out
    assert "one.txt (4 stations)" in out
    assert "two.txt (2 layers)" in out
    status, out, err = asp("check", field / "topology.yaml", "--set", "picker.lowest_hz=3")
    assert (status, err) == (0, "")
    lines = {" ".join(line.split()) for line in out.splitlines()}
    assert lines >= {
        "local 12 channels at 100 Hz, 2023-11-14T22:13:20Z to 2023-11-14T22:13:30Z",
        "stations without data QUIET",
        "data without stations XX.STRAY..HH?",
        "Picker at 100 Hz",
        "Associator",
    }
    assert any(line.startswith("without a response all, so ML and Mw will be empty") for line in lines)
    assert not (field / "survey").exists()


def test_init_says_what_is_missing_and_check_asks_for_it(asp, tmp_path):
    status, out, _ = asp("init", tmp_path)
    assert status == 0
    assert "waveforms: missing" in out
    assert "stations: missing" in out
    assert asp("check", tmp_path / "topology.yaml") == (2, "", f"error: {tmp_path}/stations.csv: no such file\n")


def test_init_replaces_a_topology_only_when_forced(asp, tmp_path):
    path = tmp_path / "topology.yaml"
    path.write_text("mine")
    assert asp("init", tmp_path, "--demo") == (2, "", f"error: {path}: already exists; --force replaces it\n")
    assert path.read_text() == "mine"
    assert asp("init", tmp_path, "--demo", "--force")[0] == 0
    assert path.read_text() == (Path(commands.__file__).parents[1] / "topology" / "demo.yaml").read_text()
    assert len(load_topology(path).nodes) == 4


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["nodes.b.sources={kind: files, path: 'day: 1', channels: XX.A.*.*}"], "b and local claim the same channels"),
        (
            [
                "nodes.b.sources={kind: files, path: 'day: 1', channels: XX.A.*.HHZ}",
                "nodes.local.sources.0.channels=*.*.*.HHN",
            ],
            "b and local split: XX.A..HH?",
        ),
        (["nodes.local.sources.0.channels=*.STRAY.*.*"], "no station of the waveforms has coordinates"),
        (["output=one.txt/out"], "one.txt is not a folder"),
        (["nodes={}"], "nothing to run"),
    ],
)
def test_check_refuses_what_would_not_run_well(asp, field, monkeypatch, overrides, words):
    monkeypatch.chdir(field)
    asp("init")
    status, _, err = asp("check", "topology.yaml", *(f"--set={each}" for each in overrides))
    assert status == 2
    assert words in err
    assert err.count("\n") == 1
