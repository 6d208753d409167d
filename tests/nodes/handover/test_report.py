import base64
import re
from contextlib import closing
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from msgspec.structs import replace

from nodes.commands.report import report
from nodes.console.event_view import view_of
from nodes.formats.packing import pack
from nodes.report import digest, health
from nodes.report.event import projected, radiation
from nodes.report.section import draw_section
from nodes.store.catalog import Store
from nodes.store.handover import reading
from nodes.store.selection import Selection
from pipeline.earth.frame import Frame
from pipeline.errors import InputError
from pipeline.records import ChannelId, Packet, Summary
from pipeline.sizes import Plane
from pipeline.source.double_couple import axes_of_plane, radiation_rows, tensor_of
from tests.nodes.handover.handmade import NASTY, NOON_NS, arrival, catalogue, event, network

S = 10**9
NAMES = ("XX.A", "XX.B", f"XX.{NASTY}")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)

    def after(self, text, count=1):
        return self.texts[self.texts.index(text) + 1 :][:count]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """400 events in 400 minutes, with b = 1 and Vp/Vs = 1.75. Station B has data for the first half."""
    rng, events = np.random.default_rng(1), []
    for at, magnitude in enumerate(rng.permutation(-np.log10((np.arange(400) + 0.5) / 400)).tolist()):
        time_ns = NOON_NS + 60 * at * S
        arrivals = [
            arrival(name, phase, time_ns + round((1 + place) * ratio * S))
            for place, name in enumerate(NAMES)
            for phase, ratio in (("P", 1), ("S", 1.75))
        ]
        events.append(event(f"e{at}", time_ns, magnitude=magnitude, arrivals=arrivals, note=NASTY))
    folder = catalogue(tmp_path_factory.mktemp("survey"), events, network(*NAMES))
    summaries = [
        Summary(
            ChannelId("XX", code, "", "HHZ"), ns, ns + 600 * S, 1, "live" if code == "A" or at < 20 else "flat", 1, 1
        )
        for at, ns in enumerate(range(NOON_NS, NOON_NS + 24_000 * S, 600 * S))
        for code in "AB"
    ]
    with closing(Store(folder / "catalog.sqlite")) as store:
        store._insert_reports(summaries, 0)
        store._sql.commit()
    return folder


def test_the_page_is_right_and_needs_nothing_else(folder):
    report(folder)
    page = Page(folder / "report.html")
    assert page.after("Events") + page.after("Rate") + page.after("Largest") == ["400", "60", "ML 2.9"]
    assert page.after("Vp/Vs") == ["1.750"]
    assert float(page.after("b-value")[0].split()[0]) == pytest.approx(1, abs=0.03)
    assert page.after("XX.B", 3) == ["50%", "400 (100%)", "+10.0 ± 0.0"]
    assert f"no usable data from XX.{NASTY[:-1]}\\x01" in page.texts
    assert "script" not in page.tags
    assert all(link.startswith("data:") for link in page.links)
    pictures = [ElementTree.fromstring(base64.b64decode(link.partition(",")[2])) for link in page.links[1:]]
    assert len(pictures) == 8
    assert {'=<b>$x^$&"\\x01', "East (km)"} <= set(pictures[0].itertext())


def test_samples_and_spans(folder, monkeypatch):
    monkeypatch.setattr(digest, "SAMPLE_EVENTS", 50)
    with reading(folder) as store:
        stations = store.earth()[0]
        found = digest.digest(store, Selection(end_ns=NOON_NS + 5999 * S), stations)
        data = health.availability(store, stations, NOON_NS + 9000 * S, NOON_NS + 21_000 * S)
    assert (len(found.times_ns), found.sampled, len(found.residuals_s[0, "S"])) == (100, 50, 50)
    assert found.largest[0].size.ml.value == found.columns["magnitude"].max()
    assert data.live.mean(axis=1).tolist() == [1, 0.25, 0]


def test_a_day_without_events_is_named(folder, tmp_path, caplog):
    report(folder, out=tmp_path / "all.html")
    assert "leave nothing" not in caplog.text
    report(folder, out=tmp_path / "day.html", day="1999-01-01")
    assert "the filters leave nothing of the" in caplog.text


def test_a_wrong_clock_shows_on_its_own_day(tmp_path):
    stations, events = network(*(f"XX.{code}" for code in "ABCDEF")), []
    for at in range(24):
        time_ns, arrivals = NOON_NS + 3600 * at * S, []
        for each in stations.stations:
            off_s = 0.2 * (each.code == "C" and at < 12)
            for phase, km_s in (("P", 5), ("S", 5 / 1.7)):
                after_s = np.linalg.norm([each.x_km, each.y_km, 2.6]) / km_s + off_s
                arrivals.append(replace(arrival(each.name, phase, time_ns + round(after_s * S)), residual_s=off_s))
        events.append(event(f"e{at}", time_ns, arrivals=arrivals))
    with reading(catalogue(tmp_path, events, stations)) as store:
        (fault,) = health.wrong_clocks(store, Selection(end_ns=NOON_NS + 43_000 * S))
        assert (fault.station, fault.offset_s) == ("XX.C", pytest.approx(0.2, abs=0.02))
        assert not health.wrong_clocks(store, Selection(start_ns=NOON_NS + 43_000 * S))


@pytest.mark.parametrize("count", [0, 1])
def test_next_to_nothing_in_a_local_frame(tmp_path, count):
    lone = event("e", magnitude=None, arrivals=[], x_km=0.001, y_km=0.0, horizontal_error_km=float("inf"))
    report(catalogue(tmp_path, [lone] * count, network("XX.A", frame=Frame(local=True))))
    page = Page(tmp_path / "report.html")
    assert page.after("Events") == [str(count)]
    assert ("No events" in page.texts, "1.00 m" in page.texts) == (not count, bool(count))
    assert not re.search(r"\b(nan|inf|None)\b", " ".join(page.texts).replace("None was", "").replace("None in", ""))


def test_the_section_keeps_a_spike_and_a_dead_channel(folder):
    spike = np.zeros(200_000, np.int32)
    spike[100_001] = 1000
    (folder / "cutouts/e0").mkdir(parents=True)
    packets = [
        Packet(ChannelId("XX", code, "", "HHZ"), NOON_NS - 8 * S, 10_000.0, samples)
        for code, samples in (("A", spike), ("B", spike * 0 + 77))
    ]
    (folder / "cutouts/e0/node.mseed").write_bytes(b"".join(map(pack, packets)))
    figure = Figure(layout="constrained")
    with reading(folder) as store:
        first = store.event("e0")
        draw_section(figure, store, first, view_of(store, first)["stations"])
    traces = sorted(
        (line.get_xydata() for line in figure.axes[0].lines if len(line.get_xdata()) > 2),
        key=lambda xy: np.ptp(xy[:, 1]),
    )
    dead, alive = traces
    assert np.ptp(dead[:, 1]) == 0
    assert len(alive) < 1500
    peak = alive[alive[:, 1].argmin()]
    assert (peak[0], np.median(alive[:, 1]) - peak[1]) == pytest.approx((2, 0.48), abs=0.02)
    report(folder, folder / "e0.pdf", "e0")
    assert len(re.findall(rb"/Type /Page\b", (folder / "e0.pdf").read_bytes())) == 1


def test_an_event_with_no_waveforms_and_bad_requests(folder):
    report(folder, event="e1")
    assert (folder / "event-e1.png").read_bytes().startswith(b"\x89PNG")
    for flags, words in (
        ({"event": "none"}, "no such event"),
        ({"event": "e1", "out": folder / "e.html"}, ".png or .pdf"),
        ({"out": folder / "e.pdf"}, "--event"),
        ({"event": "e1", "min_magnitude": 0}, "--min-magnitude 0"),
    ):
        with pytest.raises(InputError, match=words):
            report(folder, **flags)


def test_rays_land_on_their_own_radiation():
    azimuths, takeoffs = np.random.default_rng(2).uniform((0, 0), (360, 180), (50, 2)).T
    plane = Plane(40, 55, -70)
    truth = radiation_rows(azimuths, takeoffs)[:, 0] @ tensor_of(axes_of_plane(plane))
    assert radiation(plane, *projected(azimuths, takeoffs)) == pytest.approx(truth)
    assert projected(90, 90) == pytest.approx([1, 0])
