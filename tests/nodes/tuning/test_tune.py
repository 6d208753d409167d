"""`asp tune` as a user runs it, on a simulated survey."""

import shlex
import subprocess
import sys

import numpy as np
import pytest
import typer
from matplotlib.image import imread

from nodes.commands.simulate import simulate
from nodes.commands.tune import tune
from nodes.formats.miniseed import write_packets
from nodes.formats.times import parse_time_ns
from nodes.store.folder import replacing_own
from nodes.topology.earth import load_earth
from nodes.topology.loading import load_topology
from nodes.tuning import replay
from nodes.tuning.trials import plan_trials
from nodes.tuning.view import Excerpt, View
from pipeline.errors import InputError
from pipeline.picking.settings import PickerSettings
from pipeline.records import ChannelId, Packet
from tests.tables import rows

SURVEY = """
simulator: {stations: 7, duration_s: 120, events_per_hour: 150, timing: regular, mw_min: 1.2, mw_max: 1.6}
nodes: {all: {sources: [{kind: simulator}]}}
"""


def asp(*arguments):
    return subprocess.run([sys.executable, "-m", "nodes", *arguments], capture_output=True, text=True, check=False)


@pytest.fixture(autouse=True)
def leave_this_process_as_it_is(monkeypatch):
    monkeypatch.setattr("nodes.launcher.prepare", lambda: None)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("case")
    (folder / "topology.yaml").write_text(SURVEY)
    simulate(folder / "topology.yaml", folder)
    return folder


def test_rows_match_the_truth_and_their_own_flags_and_spare_the_folder(case, tmp_path):
    files = case / "waveforms", "--stations", case / "stations.csv", "--model", case / "model.csv", "--out", tmp_path
    assert asp("process", *files, "--set", "preset=asp-1981").returncode == 0
    (tmp_path / "tune.csv").write_text("my notes")
    before = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file() and path.name != "tune.csv"}
    truth = rows(case / "reference" / "events.csv")
    listed = (case / "reference" / "events.csv").read_text()
    (case / "listed.csv").write_text(listed + listed.splitlines()[-1].replace("2025-", "2024-") + "\n")

    result = asp("tune", *files, "--sweep", "preset=null,asp-1981", "--reference", case / "listed.csv")
    assert result.returncode == 0, result.stderr
    default, classic = table = rows(tmp_path / "tune.csv")
    assert len(truth) >= 4
    assert [default[key] for key in ("events", "reference_events", "recalled")] == [str(len(truth))] * 3
    assert (default["recall"], default["extra_events"], default["chance_events"]) == ("1.0", "0", "0.0")
    assert float(default["offset_km"]) < 0.2
    assert float(default["offset_s"]) < 0.1
    assert (classic["picker"], classic["settings"]) == ("asp", "preset=asp-1981")
    assert int(classic["events"]) == len(rows(tmp_path / "events.csv")) > 0
    assert all(f"--set {one}" in result.stdout for each in table for one in each["settings"].split())
    assert "3 slides" in result.stdout
    assert "1 more outside" in result.stdout
    assert imread(tmp_path / "tune.png").std() > 0
    assert {path: path.read_bytes() for path in before} == before
    assert (tmp_path / "earlier-1" / "tune.csv").read_text() == "my notes"
    assert not list(tmp_path.glob(".asp-tuning"))


def test_a_vote_on_noise_finds_as_much_slid_as_not(case, tmp_path):
    noise = ["simulator.events_per_hour=0", "picker.allen.min_crossings=0", "picker.threshold=2.5"]
    with pytest.raises(typer.Exit) as end:
        tune(tmp_path, topology=case / "topology.yaml", pickers=["allen"], overrides=[*noise, "associator.kind=window"])
    (row,) = rows(tmp_path / "tune.csv")
    assert end.value.exit_code == 0
    assert int(row["events"]) >= 10
    assert float(row["chance_events"]) == pytest.approx(int(row["events"]), rel=0.3)
    assert row["recall"] == ""


def test_the_plot_gets_the_channels_own_samples_and_every_pickers_curves(case):
    topology = load_topology(case / "topology.yaml")
    (source,) = replay.open_sources(topology, *load_earth(topology))
    channel, start_ns = sorted(source.channels)[1], source.span_ns[0]
    whole = np.concatenate([each.samples for each in source.survey.packets(channel, *source.span_ns)])
    pickers = [PickerSettings(kind=kind) for kind in ("default", "asp", "xdetect", "allen")]
    excerpt = Excerpt(View(channel, 100.0, (start_ns + 50 * 10**9, start_ns + 90 * 10**9)), [source], {}, pickers)
    assert excerpt.counts.tolist() == whole[5000:9000].tolist()
    for settings in pickers:
        functions, thresholds = excerpt.curves(settings)
        assert {len(each) for each in (*functions.values(), *thresholds.values())} == {4000}
        assert np.nanmax(list(functions.values())) > np.nanmin(list(thresholds.values()))


def test_the_distant_trigger_gets_one_panel_for_each_of_its_settings(case, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("nodes.tuning.plot._draw_panel", lambda axes, times_s, panel: drawn.append(panel))
    brisk = ["picker.distant={settle_s: 10, stav_s: 10, trigger_db: -3, mask_db: 60}", "associator.kind=window"]
    span = {"plot_start": "2025-01-01T00:00:20", "plot_end": "2025-01-01T00:01:50"}
    with pytest.raises(typer.Exit):
        tune(tmp_path, topology=case / "topology.yaml", pickers=["xdetect,allen"], overrides=brisk, **span)
    assert [each.kind for each in drawn] == ["xdetect", "allen", "distant"]
    curve, start_ns = drawn[-1].functions["triggering band, dB"], parse_time_ns(span["plot_start"])
    rises = [round((time_ns - start_ns) / 10**7) for time_ns, _ in drawn[-1].onsets]
    assert curve[rises[0] - 1] <= drawn[-1].thresholds["trigger"][0] == -3 < curve[rises[0]]


def test_a_channel_too_slow_to_pick_cannot_be_plotted(case, tmp_path):
    fast = min((case / "waveforms").iterdir()).stem
    network, station, *_ = fast.split(".")
    slow = Packet(ChannelId(network, station, "", "LHZ"), parse_time_ns("2025-01-01T00:00:00"), 1.0, np.arange(120.0))
    write_packets([slow], tmp_path / "slow")
    files = [str(case / "waveforms"), str(tmp_path / "slow")]
    with pytest.raises(InputError, match=f"LHZ: no such channel is picked; there are {fast}"):
        tune(tmp_path / "out", files, case / "stations.csv", overrides=["picker.lowest_hz=2"], plot=str(slow.channel))


def test_an_edited_result_is_set_aside_and_an_open_catalogue_is_not_disturbed(tmp_path):
    others = [tmp_path / name for name in ("catalog.sqlite", "catalog.sqlite-shm")]
    for each in others:
        each.touch()
    for text, edit in (("first", ""), ("second", " and my notes"), ("third", "")):
        with replacing_own(tmp_path, "tune.csv", ".mark") as path:
            path.write_text(text)
        path.write_text(text + edit)
    assert [each.read_text() for each in tmp_path.glob("earlier-*/*")] == ["second and my notes"]
    assert all(each.exists() for each in others)


def test_a_methods_own_keys_multiply_only_its_own_rows(case):
    def load(assignments):
        return load_topology(case / "topology.yaml", assignments)

    sweeps = ["picker.asp.kp=3, 5", "associator.kind=default,window", "associator.window.nmin=2,3,2"]
    trials = plan_trials(load, ["picker.asp.kp=9", "picker.weights=my net.onnx"], ["phasenet", "asp"], sweeps)
    methods = [(each.topology.picker, each.topology.associator) for each in trials]
    assert len(trials) == len(set(methods)) == 3 + 2 * 3
    assert {picker.asp.kp for picker, _ in methods if picker.kind == "asp"} == {3, 5}
    assert (
        trials[0].flags == "--set 'picker.weights=my net.onnx' --set picker.kind=phasenet --set associator.kind=default"
    )
    assert all(load(shlex.split(each.flags)[1::2]) == each.topology for each in trials)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"pickers": ["default,alen"]}, "--picker alen"),
        ({"pickers": ["default", "phasenet"]}, "picker.weights"),
        ({"pickers": ["asp"], "sweeps": ["picker.kind=allen"]}, "swept already"),
        ({"sweeps": ["picker.threshold"]}, "KEY=V1,V2"),
        ({"sweeps": ["picker.threshold=3,-1"]}, "--sweep picker.threshold=-1"),
        ({"sweeps": ["picker.treshold=3"]}, "did you mean 'threshold'"),
        ({"sweeps": ["picker.lowest_hz=2,70"]}, "70 Hz"),
        ({"sweeps": ["picker.asp.kp=3,4"]}, "add --picker asp"),
        ({"sweeps": ["associator.min_depth_km=0,900"]}, "900 km"),
        ({"sweeps": ["magnitude.ml.a=1,2"]}, "can be swept"),
        ({"sweeps": [f"picker.{key}={','.join(map(str, range(1, 31)))}" for key in ("threshold", "lowest_hz")]}, "900"),
        ({"plot": "NOWHERE"}, "no such channel"),
        ({"plot_start": "noon"}, "--plot-start noon"),
        ({"plot_start": "2026-01-01T00:00:00"}, "the data is from 2025"),
        ({"plot_start": "2026-01-01T08:30"}, "the data is from 2025"),
        ({"plot_start": "2025-01-01T00:00:10", "plot_end": "2025-01-01T00:00:05"}, "must be after"),
        ({"plot_start": "2025-01-01T00:00:10", "plot_end": "2025-01-01T00:00:10.01"}, "a plot takes"),
        ({"reference": "when\n1\n"}, "no column time"),
        ({"reference": "time\n"}, "no events"),
        ({"reference": "time,latitude\n2025-01-01T00:00:10,1\n"}, "no column longitude"),
        ({"reference": "time\n2025-01-01T00:00:10\nsoon\n"}, "line 3"),
        ({"reference": "time\n2020-01-01T00:00:10\n"}, "none of its events"),
        ({"topology": None}, "no waveforms"),
        ({"overrides": ["nodes.all.sources=[{kind: folder, path: here}]"]}, "live sources"),
    ],
)
def test_bad_input_is_refused_before_any_work(case, tmp_path, flags, words):
    if "reference" in flags:
        (tmp_path / "listed.csv").write_text(flags["reference"])
        flags = {"reference": tmp_path / "listed.csv"}
    with pytest.raises(InputError, match=words):
        tune(tmp_path / "out", **{"topology": case / "topology.yaml"} | flags)
    assert not (tmp_path / "out").exists()
