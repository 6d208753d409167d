"""The two kinds of task: pick the data into a scratch store, and catalogue such a store, as it is or slid."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from nodes.link.messages import START_OF_TIME_NS, Batch
from nodes.node.reading import read_reports
from nodes.pickers import picker_factory
from nodes.sources import Source
from nodes.sources.opening import open_source
from nodes.sources.pickable import pickable
from nodes.store.catalog import Store
from nodes.topology.schema import RecordedSettings, Topology
from nodes.tuning.pool import Advance
from nodes.tuning.reference import Found
from nodes.tuning.slides import Span, merged, slide
from pipeline.association.kinds import make_cataloguer
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.records import END_OF_TIME_NS, PHASES, ChannelId, Event, Onset, Origin, Report, Summary

_HELD_REPORTS = 5_000  # between two commits


class Site(Struct, frozen=True):
    """What all rows share."""

    network: Network
    model: VelocityModel
    dips_deg: dict[ChannelId, float]
    crossing_ns: int


class Picked(Struct, frozen=True):
    onsets: int
    spans: list[Span]
    """When any station had data."""
    live_since_ns: dict[ChannelId, int | None]
    failed: bool


class Wish(Struct, frozen=True):
    """What the plot may show."""

    channels: tuple[ChannelId, ...]
    span: Span = START_OF_TIME_NS, END_OF_TIME_NS


class Catalogued(Struct, frozen=True):
    found: list[Found]
    example: Origin | None
    """The event with the most picks, of those that suit the wish."""


def open_sources(topology: Topology, network: Network, model: VelocityModel) -> list[Source]:
    given = [each for each in topology.sources if isinstance(each, RecordedSettings)]
    return [open_source(each, topology, network, model) for each in given]


def pick(site: Site, topology: Topology, path: Path, advance: Advance) -> Picked:
    """Only what association reads is kept: the onsets of known stations, and when they had data."""
    sources = pickable(topology.picker, open_sources(topology, site.network, site.model))
    held: list[Report] = []
    spans: list[Span] = []
    onsets, failed = 0, False

    def deliver(reports: list[Report], complete_ns: int) -> None:
        nonlocal onsets
        for each in reports:
            if isinstance(each, Onset) and site.network.find(each.channel, each.time_ns) is not None:
                held.append(each)
                onsets += each.shape != "distant"
            elif isinstance(each, Summary) and site.network.find(each.channel, each.start_ns) is not None:
                held.append(replace(each, peaks=b"", envelope=b"", wood_anderson=b""))
        if len(held) >= _HELD_REPORTS or complete_ns == END_OF_TIME_NS:
            live = [(each.start_ns, each.end_ns) for each in held if isinstance(each, Summary) and each.state == "live"]
            spans[:] = merged([*spans, *live], site.crossing_ns)
            store.add_batches([("", Batch(0, complete_ns, tuple(held)))])
            held.clear()
        advance((number + min(max((complete_ns - start_ns) / max(1, end_ns - start_ns), 0), 1)) / len(sources))

    with closing(Store(path)) as store:
        for number, source in enumerate(sources):  # noqa: B007
            start_ns, end_ns = source.span_ns or (0, 1)
            failed |= bool(read_reports(source, picker_factory(topology.picker), deliver, site.dips_deg))
        return Picked(onsets, spans, store.live_since_ns(), failed)


def catalogue(
    site: Site, topology: Topology, path: Path, blocks: Sequence[Span], wish: Wish, picks: Path, advance: Advance
) -> Catalogued:
    """The time and phase of each pick on the wished sensors go to the file `picks`, for `read_picks`."""
    found, example, sensors = [], None, {each.sensor for each in wish.channels}
    with picks.open("wb") as file:
        for event in _events(site, topology, path, blocks, None, advance):
            origin = event.origin
            first_ns = min(each.pick.time_ns for each in origin.arrivals)
            found.append(Found(origin.time_ns, first_ns, (origin.x_km, origin.y_km), origin.depth_km))
            own = [each.pick for each in origin.arrivals if each.pick.channel.sensor in sensors]
            file.write(np.array([(each.time_ns, PHASES.index(each.phase)) for each in own], np.int64).tobytes())
            suits = any(wish.span[0] <= each.time_ns < wish.span[1] for each in own)
            if suits and (example is None or len(origin.arrivals) > len(example.arrivals)):
                example = origin
    return Catalogued(found, example)


def read_picks(picks: Path, span: Span) -> set[tuple[int, str]]:
    """The times and phases, within a span, of the picks that a row's events have."""
    if not picks.stat().st_size:
        return set()
    rows = np.memmap(picks, np.int64, "r").reshape(-1, 2)
    within = rows[(span[0] <= rows[:, 0]) & (rows[:, 0] < span[1])]
    return {(time_ns, PHASES[phase]) for time_ns, phase in within.tolist()}


def count_chance(
    site: Site, topology: Topology, path: Path, blocks: Sequence[Span], number: int, advance: Advance
) -> int:
    """The events of one slide. Every row gets the same lags."""
    logging.disable(logging.WARNING)  # what is said of slid events is not about the user's data
    try:
        return sum(1 for _ in _events(site, topology, path, blocks, number, advance))
    finally:
        logging.disable(logging.NOTSET)


def _events(
    site: Site, topology: Topology, path: Path, blocks: Sequence[Span], slid: int | None, advance: Advance
) -> Iterator[Event]:
    cataloguer = make_cataloguer(
        site.network, site.model, topology.associator, topology.locator, picker_kind=topology.picker.kind
    )
    read_ns = START_OF_TIME_NS
    overhang: list[Report] = []
    with closing(Store(path)) as store:
        for number, (start_ns, end_ns) in enumerate(blocks, 1):
            until_ns = END_OF_TIME_NS if number == len(blocks) else end_ns
            reports, read_ns = store.reports(read_ns, until_ns), until_ns
            if slid is not None:
                reports += overhang
                overhang = [each for each in reports if isinstance(each, Summary) and each.end_ns > end_ns]
                reports = list(slide(reports, (start_ns, end_ns), (slid, number)))
            cataloguer.add(reports)
            for findings in cataloguer.advance(until_ns):
                yield from findings.events
            advance(number / len(blocks))
