"""Sizing waits for the next window; that must not cost the promises of cataloguing."""

import random

import pytest

from nodes.node.reading import read_reports
from nodes.pickers import picker_factory
from nodes.sources.simulator import Simulator
from nodes.topology.earth import load_earth
from nodes.topology.schema import Topology
from pipeline.association.catalog import Cataloguer
from pipeline.processor import Processor
from pipeline.records import END_OF_TIME_NS
from pipeline.simulation.settings import SimulatorSettings
from pipeline.sizes import Magnitude
from pipeline.source import sizing

TOPOLOGY = Topology(
    simulator=SimulatorSettings(seed=5, stations=8, aperture_km=4, duration_s=90, events_per_hour=500, mw_min=0.8)
)
EARTH = load_earth(TOPOLOGY)


@pytest.fixture(scope="module")
def reports():
    source, found = Simulator(TOPOLOGY.simulator, *EARTH, ["*.*.*.*"]), []
    calibrations = {channel: EARTH[0].calibrations(channel) for channel in source.channels}
    read_reports(source, picker_factory(TOPOLOGY.picker), lambda some, _: found.extend(some), calibrations=calibrations)
    return sorted(found, key=lambda each: each.time_ns)


def process(reports, resume_ns=None):
    processor = Processor(*EARTH, TOPOLOGY, resume_ns)
    processor.add(reports)
    return list(processor.advance(END_OF_TIME_NS))


@pytest.fixture(scope="module")
def whole(reports):
    findings = process(reports)
    sizes = [event.size for each in findings for event in each.events]
    assert len(findings) >= 4
    assert all(sum(size.magnitudes[kind].value is not None for size in sizes) >= 3 for kind in range(3))
    return findings


def test_sizes_do_not_depend_on_how_the_reports_come_or_on_previews(reports, whole):
    processor, findings, shuffler = Processor(*EARTH, TOPOLOGY), [], random.Random(0)
    marks = sorted({each.time_ns for each in reports[::97]} | {END_OF_TIME_NS})
    for start_ns, end_ns in zip([0, *marks], marks, strict=False):
        some = [each for each in reports if start_ns <= each.time_ns < end_ns]
        processor.add(shuffler.sample(some, len(some)))
        findings += processor.advance(end_ns)
        processor.preview(end_ns)
    assert findings == whole


def test_resuming_after_any_window_gives_the_rest(reports, whole):
    for done, findings in enumerate(whole, 1):
        assert process(reports, findings.end_ns) == whole[done:]


def test_a_preview_holds_the_events_that_wait_for_their_size(reports, whole):
    processor, mark_ns = Processor(*EARTH, TOPOLOGY), whole[3].start_ns
    processor.add(each for each in reports if each.time_ns < mark_ns)
    shown = [event for each in processor.advance(mark_ns) for event in each.events]
    assert whole[1].events
    assert whole[1].events[0] not in shown
    assert whole[1].events[0].origin in [event.origin for event in processor.preview(mark_ns)]


def test_a_preview_gives_a_first_size_near_the_final_one(reports, whole):
    processor, mark_ns = Processor(*EARTH, TOPOLOGY), whole[2].end_ns
    processor.add(each for each in reports if each.time_ns < mark_ns)
    early = {event.origin.time_ns: event.size for event in processor.preview(mark_ns)}
    assert whole[1].events
    for event in whole[1].events:
        assert early[event.origin.time_ns].magnitude.value == pytest.approx(event.size.magnitude.value, abs=0.1)


@pytest.mark.parametrize("told", [0, 1, 2])
def test_late_reports_count_for_every_window_that_was_not_told_yet(reports, whole, told):
    processor, mark_ns = Processor(*EARTH, TOPOLOGY), whole[told + 2].end_ns - 1
    late = {each for each in reports if each.channel.station < "B" and each.time_ns < mark_ns}
    processor.add(each for each in reports if each not in late)
    first = list(processor.advance(mark_ns))
    processor.preview(END_OF_TIME_NS)
    assert (len(first), first == whole[: told + 1]) == (told + 1, False)
    assert whole[told + 2].start_ns < processor.settled_ns(mark_ns) < mark_ns
    processor.add(late)
    assert list(processor.advance(END_OF_TIME_NS)) == whole[told + 1 :]


def test_a_window_that_fails_does_not_take_the_one_before_it(reports, whole, monkeypatch):
    real = Cataloguer._findings

    def failing(self, window):
        return 1 / 0 if window * self.window_ns == whole[2].start_ns else real(self, window)

    monkeypatch.setattr(Cataloguer, "_findings", failing)
    processor, told = Processor(*EARTH, TOPOLOGY), []
    processor.add(reports)
    with pytest.raises(ZeroDivisionError):
        told.extend(processor.advance(END_OF_TIME_NS))
    assert [[event.origin for event in each.events] for each in told] == [
        [event.origin for event in each.events] for each in whole[:2]
    ]


def test_a_method_that_fails_costs_only_its_own_figures(reports, whole, monkeypatch, caplog):
    monkeypatch.setattr(sizing, "local_magnitude", lambda *_: 1 / 0)
    pairs = [
        pair for a, b in zip(process(reports), whole, strict=True) for pair in zip(a.events, b.events, strict=True)
    ]
    for broken, sound in pairs:
        assert broken.size.ml.value is None
        assert "ZeroDivisionError" in broken.size.ml.reason
        assert (broken.size.md, broken.size.spectra) == (sound.size.md, sound.size.spectra)
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize(
    ("counts", "kind"),
    [((9, 9, 3), "Mw"), ((1, 9, 2), "ML"), ((0, 9, 1), "Mw"), ((0, 1, 0), "Md"), ((0, 0, 0), None)],
)
def test_the_preferred_magnitude(counts, kind):
    pairs = zip(("ML", "Md", "Mw"), counts, strict=True)
    assert sizing.preferred(*(Magnitude(kind=each, value=0.0 if n else None, count=n) for each, n in pairs)) == kind
