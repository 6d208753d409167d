"""Review through the routes and in a browser, on what a real, paced `asp run` finds."""

import csv
import json
import math
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from urllib.parse import quote

import psutil
import pytest
import zmq
from msgspec.structs import replace

from nodes.formats.times import format_time, parse_time_ns
from nodes.store.catalog import Store
from nodes.store.saving import save_catalog
from pipeline.location.settings import LocatorSettings
from pipeline.records import END_OF_TIME_NS, Findings

TOPOLOGY = """
output: out
boss: {boss}
nodes: {{one: {{sources: [{{kind: simulator, {pace}}}]}}}}
magnitude: {{ml: {{constant: 1.5}}}}
simulator: {{seed: 3, stations: 12, aperture_km: 2, duration_s: {duration_s}, events_per_hour: 240, timing: regular,
  mw_min: 0.8, mw_max: 1.0}}
"""


def named(arrival, **fields):
    return {key: arrival[key] for key in ("network", "station", "location", "channel", "phase")} | fields


def moved(arrival, by_s):
    return named(arrival, time=format_time(parse_time_ns(arrival["time"]) + round(by_s * 1e9)))


def place_m(event):
    return event["x_m"], event["y_m"], event["z_m"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    (folder / "topology.yaml").write_text(TOPOLOGY.format(boss="{}", pace="", duration_s=60))
    subprocess.run([sys.executable, "-m", "nodes", "run", folder / "topology.yaml"], check=True, capture_output=True)
    return folder / "out"


@pytest.fixture
def served(finished, tmp_path, serve):
    """With the `name`, the `path` and the fields of an `event`."""
    served = serve(shutil.copytree(finished, tmp_path / "out", ignore=shutil.ignore_patterns("*.sock")))
    served.listed = served.get("/api/v1/events")["events"][1]
    served.name = served.listed["event_id"]
    served.path, served.ui = f"/api/v1/events/{served.name}", f"/ui/events/{served.name}"
    served.event = served.get(served.path)
    return served


def test_relocating_with_no_change_gives_what_the_run_gave(served):
    before = served.event
    assert served.listed.items() <= before.items()
    after = served.post(f"{served.path}/review", {"revision": 1, "relocate": True})
    assert math.dist(place_m(before), place_m(after)) < 0.1
    assert (after["ml"], after["md"]) == pytest.approx((before["ml"], before["md"]))
    assert after["mw"] == pytest.approx(before["mw"], abs=0.01)  # rounding decides between windows that tie
    assert (after["revision"], after["reviewed"], after["remarks"]) == (2, True, [])


def test_a_trial_stores_nothing_and_a_saved_edit_reaches_the_files_until_undone(served):
    before, arrivals = served.event, served.event["arrivals"]
    edit = {"revision": 1, "picks": [moved(each, 0.02) for each in arrivals if each["phase"] == "S"], "note": "<b>"}
    trial = served.post(f"{served.ui}/trial", edit)
    assert trial["depth_km"] > before["depth_km"] + 0.05  # a longer S-P everywhere
    assert served.get(served.path) == before
    saved = served.post(f"{served.path}/review", edit)
    assert (place_m(saved), saved["note"]) == (place_m(trial), "<b>")
    served.console.close()
    with (served.folder / "events.csv").open() as file:
        (row,) = [each for each in csv.DictReader(file) if each["event_id"] == served.name]
    assert float(row["depth_km"]) == pytest.approx(saved["depth_km"])
    assert "current one is 2" in served.post(f"{served.path}/review", edit, 409)["error"]
    undone = served.post(f"{served.path}/undo", {"revision": 2})
    assert (undone["arrivals"], undone["revision"], undone["reviewed"]) == (arrivals, 3, False)
    assert "nothing to undo" in served.post(f"{served.path}/undo", {"revision": 3}, 409)["error"]


def test_a_dropped_pick_can_be_added_again(served):
    first, *rest = served.event["arrivals"]
    dropped = served.post(f"{served.path}/review", {"revision": 1, "picks": [named(first, drop=True)]})
    assert list(map(named, dropped["arrivals"])) == list(map(named, rest))
    added = served.post(f"{served.path}/review", {"revision": 2, "picks": [moved(first, 0)]})
    assert added["arrivals"][-1]["time"] == first["time"]
    assert added["history"][-1]["summary"] == f"added {first['phase']} at XX.{first['station']}, relocated"


def test_moved_picks_keep_their_spectra(served):
    def fitted(view):
        return {(*each["channel"], each["phase"]) for each in view["spectra"] if each["fit"]}

    before = served.get(f"{served.ui}/view")
    # By 21 samples, where sizing looks 4 to either side. At the nearest station that is half the way from P to S.
    after = served.post(f"{served.ui}/trial", {"revision": 1, "picks": [moved(a, 0.042) for a in before["arrivals"]]})
    assert len(fitted(before)) >= 10
    assert fitted(after) == fitted(before)
    assert after["mw"] == pytest.approx(before["mw"], abs=0.02)


@pytest.mark.parametrize("pruned", [False, True])
def test_flipped_polarities_swap_the_axes_and_sizes_stay_when_the_reports_are_gone(served, pruned):
    before = served.get(f"{served.ui}/view")
    if pruned:
        with closing(Store(served.folder / "catalog.sqlite")) as store:
            store.prune(parse_time_ns(before["time"]), 0, 10**6)
    flips = [named(a, polarity="UD"[a["polarity"] == "U"]) for a in before["arrivals"] if a["polarity"]]
    saved = served.post(f"{served.path}/review", {"revision": 1, "picks": flips})
    after = served.get(f"{served.ui}/view")
    assert (place_m(after), after["mw"]) == (place_m(before), before["mw"])
    assert ("no longer stored" in saved["history"][-1]["summary"]) == pruned == bool(saved["remarks"])

    def vector(axis):
        azimuth, plunge = map(math.radians, (axis["azimuth_deg"], axis["plunge_deg"]))
        return math.cos(azimuth) * math.cos(plunge), math.sin(azimuth) * math.cos(plunge), math.sin(plunge)

    axes = vector(before["mechanisms"][0]["pressure"]), vector(after["mechanisms"][0]["tension"])
    assert abs(sum(one * other for one, other in zip(*axes, strict=True))) > math.cos(math.radians(35))


def test_bad_edits_are_refused_with_their_cause(served):
    arrivals = served.event["arrivals"]
    p, s = (next(each for each in arrivals if each["phase"] == phase) for phase in "PS")
    for fields, status, words in [
        ({"revision": "1"}, 400, "$.revision"),
        ({"label": "meteor"}, 400, "$.label"),
        ({"depth_km": 3}, 400, "unknown field"),
        ({"note": "x" * 2001}, 400, "$.note"),
        ({"note": "a\x00"}, 422, "U+0000"),
        ({"picks": [named(p, phase="Pn")]}, 400, "phase"),
        ({"picks": [named(p, time="noon")]}, 422, "no time like"),
        ({"picks": [moved(p, 3600)]}, 422, "too far"),
        ({"picks": [moved(p, 0.01)] * 2}, 422, "twice"),
        ({"picks": [moved(p, 0) | {"station": "NONE"}]}, 422, "no channel of a station"),
        ({"picks": [moved(p, 0) | {"channel": p["channel"][:-1] + "9"}]}, 422, "on another component"),
        ({"picks": [moved(p, 0) | {"channel": "ZZ9"}]}, 422, "never recorded"),
        ({"picks": [named(p, channel="ABC")]}, 422, "needs a time"),
        ({"picks": [named(p, channel="ABC", drop=True)]}, 422, "to drop"),
        ({"picks": [moved(p, 0) | {"drop": True}]}, 422, "both dropped and changed"),
        ({"picks": [named(s, polarity="U")]}, 422, "only a P"),
        ({"picks": [moved(s, -1)]}, 422, "after its P"),
        ({"picks": [named(each, drop=True) for each in arrivals]}, 422, "too few picks"),
    ]:
        assert words in served.post(f"{served.path}/review", {"revision": 1} | fields, status)["error"]
    assert served.get(served.path) == served.event
    served.post("/api/v1/events/nothing/review", {"revision": 1}, 404)
    for query in ("", "start_us=2&end_us=1", "start_us=1&end_us=2&low_hz=nan", "start_us=1&end_us=2&columns=99999"):
        served.get(f"{served.ui}/waveforms?{query}", 400)


def test_aligned_traces_begin_at_the_predicted_time(served):
    zero_us = served.get(f"{served.ui}/view")["time_us"]
    span = f"start_us={zero_us - 200_000}&end_us={zero_us + 100_000}&columns=300"
    traces = served.get(f"{served.ui}/waveforms?{span}&align=P&components=vertical")["traces"]
    assert len(traces) == 12
    for (run,) in (each["runs"] for each in traces):
        assert 170 < next(x for x, y in zip(run["x"], run["y"], strict=True) if abs(y) > 400) < 300


def test_a_catalogue_from_picks_keeps_its_locator_settings_and_odd_ids(finished, tmp_path, serve):
    with closing(Store(finished / "catalog.sqlite")) as store:
        event = replace(next(store.events()), id="smi:a/b c", size=None)
        save_catalog(tmp_path, *store.earth(), [event], locator=LocatorSettings(min_depth_km=0.25, max_depth_km=0.25))
    served, name = serve(tmp_path), quote(event.id, safe="")
    assert served.post(f"/api/v1/events/{name}/review", {"revision": 1, "relocate": True})["depth_km"] == 0.25
    assert "no waveforms" in served.get(f"/ui/events/{name}/waveforms?start_us=0&end_us=1")["message"]


def test_edits_by_table_and_click_outlast_a_live_update(served, page):
    first, second, *_ = (each for each in served.event["arrivals"] if each["phase"] == "P")
    one, other = (f"XX.{each['station']} P" for each in (first, second))
    page.goto(f"{served.url}/#/event/{served.name}")
    page.wait_for_selector(".wave", state="attached")
    page.get_by_label(f"Drop {one}").click()
    page.get_by_label("Note").fill("<img src=x>")
    with closing(Store(served.folder / "catalog.sqlite")) as store:
        old = store.event(served.name)
        late = replace(old, origin=replace(old.origin, arrivals=old.origin.arrivals[:-1]))
        store.settle(Findings(old.origin.time_ns, old.origin.time_ns + 1, (late,), ()), END_OF_TIME_NS)
    page.get_by_text("Revision 2 came while you were editing").wait_for()
    handle = page.locator(f'[data-pick="{other}"] rect')
    page.get_by_role("button", name="Pick P").click()
    handle.scroll_into_view_if_needed()
    box = handle.bounding_box()
    page.mouse.click(box["x"] + 27, box["y"] + 15)
    page.get_by_role("button", name="Save").click()
    page.get_by_text("Saved as revision 3").wait_for()
    saved = served.get(served.path)
    summary = rf"dropped P at XX.{first['station']}, moved P at XX.{second['station']} by \+0\.0\d+ s, relocated, wrote"
    assert re.match(summary, saved["history"][-1]["summary"])
    assert saved["note"] == "<img src=x>"
    page.get_by_role("button", name="Undo").click()
    page.get_by_text("Undone as revision 4").wait_for()


@contextmanager
def running(topology):
    """Gives the console's address."""
    log = topology.with_suffix(".log")
    with log.open("w") as file:
        process = psutil.Popen([sys.executable, "-m", "nodes", "run", topology], stdout=file, stderr=file)
    try:
        deadline = time.monotonic() + 180
        while not (address := re.search(r"http://\S+/", log.read_text())):
            assert process.poll() is None, log.read_text()
            assert time.monotonic() < deadline
            time.sleep(0.05)
        yield address[0]
    finally:
        family = [process, *process.children(recursive=True)] if process.poll() is None else []
        with suppress(psutil.Error):
            process.send_signal(signal.SIGINT)
            process.wait(60)
        for each in family:
            with suppress(psutil.Error):
                each.kill()


def test_a_new_event_appears_is_edited_and_the_edit_outlasts_a_restart(tmp_path, page):
    with ExitStack() as probes:
        web, feed = (probes.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(2))
    topology, boss = tmp_path / "topology.yaml", f"{{web: '127.0.0.1:{web}', feed: '127.0.0.1:{feed}'}}"
    topology.write_text(TOPOLOGY.format(boss=boss, pace="speed: 10", duration_s=7200))
    page.set_default_timeout(180_000)
    links = "[...document.querySelectorAll('table a[href^=\"#/event/\"]')].map((each) => each.hash)"
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber, running(topology) as address:
        subscriber.linger, subscriber.rcvtimeo = 0, 60_000
        subscriber.subscribe("event")
        subscriber.connect(f"tcp://127.0.0.1:{feed}")
        page.goto(address)
        page.wait_for_selector(".overview-page .figure", state="attached")
        page.wait_for_selector("table a", state="attached")
        known = page.evaluate(f"window.notReloaded = true, {links}")
        page.locator("table a" + "".join(f':not([href="{each}"])' for each in known)).first.click()
        page.wait_for_selector(".wave", state="attached")
        assert page.evaluate("window.notReloaded")
        link = page.url
        path = link.replace("#/event", "api/v1/events")
        before = page.request.get(path).json()

        handle = page.locator(".pick.S").first
        station, box = handle.get_attribute("data-pick")[3:-2], handle.locator("rect").bounding_box()
        page.mouse.move(box["x"] + 7, box["y"] + 20)
        page.mouse.down()
        page.mouse.move(box["x"] + 17, box["y"] + 20, steps=3)
        page.mouse.up()
        page.get_by_role("button", name="Relocate").click()
        page.get_by_text("trial, not saved").wait_for()
        page.get_by_role("button", name="Save").click()
        page.get_by_text("Saved as revision").wait_for()
        saved, shown = page.request.get(path).json(), page.get_by_label(f"Time of XX.{station} S").input_value()
        old, new = (
            next(a["time"] for a in each["arrivals"] if (a["station"], a["phase"]) == (station, "S"))
            for each in (before, saved)
        )
        assert 0 < parse_time_ns(new) - parse_time_ns(old) < 50e6
        assert place_m(saved) != place_m(before)
        while not (message := json.loads(subscriber.recv_multipart()[1]))["reviewed"]:
            pass
        assert (message["event_id"], message["revision"]) == (saved["event_id"], saved["revision"])
        page.goto("about:blank")  # a page that is left open rightly reports that its server is gone
    with running(topology):
        page.goto(link)
        page.locator(".history .current", has_text=f"moved S at XX.{station}").wait_for()
        assert page.get_by_label(f"Time of XX.{station} S").input_value() == shown
        assert page.request.get(path).json()["arrivals"] == saved["arrivals"]
        page.goto("about:blank")
    with (tmp_path / "out" / "picks.csv").open() as file:
        assert (saved["event_id"], new) in {(each["event_id"], each["time"]) for each in csv.DictReader(file)}
