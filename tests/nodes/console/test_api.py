import gzip
import http.client
import json
import os
import re
from contextlib import closing
from pathlib import Path

import pytest
from msgspec.structs import replace

from nodes.console import context
from nodes.status import desk
from nodes.status.records import ChannelStatus, NodeStatus, Snapshot
from nodes.store.folder import claim_output, set_aside
from nodes.store.saving import save_catalog
from pipeline.earth.model import VelocityModel
from tests.nodes.console.catalogue import EVENTS, NETWORK, START_NS, made_event, stored


def test_pages_of_events_hold_each_once(serve, tmp_path):
    served = serve(stored(tmp_path, EVENTS))
    found, link = [], "/api/v1/events?limit=7&orderby=time-asc&minx=-20000&start=2020-09-13T15:00:00%2B02:00"
    expected = [event for event in EVENTS[1:] if event.origin.x_km >= -20]
    while link:
        page = served.get(link)
        found, link = found + page["events"], page["next"]
        assert page["total"] == len(expected)
    assert [each["event_id"] for each in found] == [event.id for event in expected]
    assert [each["x_m"] for each in found] == [1000 * event.origin.x_km for event in expected]
    assert [each["magnitude"] for each in found] == [event.size and event.size.ml.value for event in expected]
    assert served.get("/api/v1/events?label=blast,noise&status=final") == {"total": 0, "next": None, "events": []}
    assert "from 1 to 10000" in served.get("/api/v1/events?limit=10001", 400)["error"]
    assert "'minmg'" in served.get("/api/v1/events?minmg=1", 400)["error"]


def test_a_time_needs_no_seconds_and_a_box_in_metres_must_have_an_inside(serve, tmp_path):
    served = serve(stored(tmp_path, EVENTS[:3]))  # at 12:26:40, and each hour after
    for start in ("13:26", "13:26Z", "15:26+02:00", "11:26-02:00", "13:26:40"):
        assert served.get(f"/api/v1/events?start=2020-09-13T{start}")["total"] == 2
    assert served.get("/api/v1/events?start=2020-09-13T13:27")["total"] == 1
    for axis in "xy":
        assert served.get(f"/api/v1/events?min{axis}=5&max{axis}=1", 400)["error"] == f"min{axis} is beyond max{axis}"


def test_stations_lie_on_both_sides_of_180(serve, tmp_path):
    east, west = serve(stored(tmp_path, [])).get("/api/v1/network")["stations"]
    assert (east["name"], east["x_m"], east["z_m"]) == ('XX.A<&"', 10_000, 100)
    assert (east["longitude"], west["longitude"]) == pytest.approx((-179.906, 179.906), abs=1e-3)


def test_metrics_escape_labels_and_never_pass_old_status_for_new(serve, tmp_path, monkeypatch):
    monkeypatch.setattr(context, "STATUS_FRESH_S", 0)
    served = serve(stored(tmp_path, EVENTS))
    assert served.get("/api/v1/status") is None
    channel = ChannelStatus(channel='X."\\\n.Z', node="hill", state="dead", lag_s=1.5, noise_counts=float("nan"))
    snapshot = Snapshot(taken_ns=START_NS, nodes=(NodeStatus(name="hill", state="lost"),), channels=(channel,))
    desk.save(tmp_path, snapshot)
    assert served.get("/api/v1/status")["running"] is False
    old = served.request("GET", "/metrics").text
    assert "asp_running 0\n" in old
    assert "asp_channel" not in old

    monkeypatch.setattr(context, "inquire", lambda folder: snapshot)
    answer = served.request("GET", "/metrics")
    assert answer.headers["content-type"].startswith("text/plain; version=0.0.4")
    lines = answer.text.splitlines()
    assert 'asp_events{status="final",label="local"} 40' in lines
    assert 'asp_node_state{node="hill",state="lost"} 1' in lines
    assert r'asp_channel_lag_seconds{node="hill",channel="X.\"\\\n.Z"} 1.5' in lines
    sample = r'# (HELP|TYPE) \w+ .+|\w+(\{(\w+="([^"\\]|\\.)*",?)+\})? -?[\d.e+-]+'
    assert all(re.fullmatch(sample, line) for line in lines)
    types = [line.split()[2] for line in lines if line.startswith("# TYPE")]
    assert len(types) == len(set(types))


def test_the_stream_and_the_routes_follow_a_store_that_grows_is_set_aside_and_replaced(serve, tmp_path):
    served = serve(stored(tmp_path, EVENTS[:2]))
    with closing(http.client.HTTPConnection("127.0.0.1", served.port, timeout=60)) as connection:
        connection.request("GET", "/ui/changes")
        news = (json.loads(line[5:]) for line in connection.getresponse() if line.startswith(b"data:"))
        assert (first := next(news))["cursor"] == 2
        stored(tmp_path, EVENTS[2:3])
        assert next(news) == first | {"cursor": 3}
        set_aside(tmp_path, "a test")
        assert "no catalogue" in served.get("/api/v1/events", 503)["error"]
        assert not (tmp_path / "catalog.sqlite").exists()
        save_catalog(tmp_path, NETWORK, VelocityModel(), EVENTS[5:8])
        assert next(news)["store"] != first["store"]
    assert [each["event_id"] for each in served.get("/api/v1/events")["events"]] == ["e7", "e6", "e5"]


@pytest.mark.parametrize("old", [False, True])
def test_a_read_only_folder_is_served_untouched(serve, tmp_path, monkeypatch, old):
    if old:
        archive = Path(__file__).parents[1] / "running/stored/store-1.sqlite.gz"
        (tmp_path / "catalog.sqlite").write_bytes(gzip.decompress(archive.read_bytes()))
    else:
        stored(tmp_path, EVENTS[:2])
    before = (tmp_path.stat().st_mtime_ns, (tmp_path / "catalog.sqlite").read_bytes())
    access = os.access  # no mode stops root
    monkeypatch.setattr(os, "access", lambda path, mode, **more: path != tmp_path and access(path, mode, **more))
    served = serve(tmp_path)
    assert served.get("/api/v1/events")["total"] == 2
    assert "read-only" in served.post("/api/v1/events/e1/undo", {}, 403)["error"]
    assert (tmp_path.stat().st_mtime_ns, (tmp_path / "catalog.sqlite").read_bytes()) == before


def test_an_edit_rewrites_the_result_files_unless_a_run_has_the_folder(tmp_path):
    console = context.Console(stored(tmp_path, [replace(made_event(1), id="kept")]))
    with claim_output(tmp_path):
        console.edited()
        console.close()
    assert not (tmp_path / "events.csv").exists()
    console.edited()
    console.close()
    assert "kept" in (tmp_path / "events.csv").read_text()
