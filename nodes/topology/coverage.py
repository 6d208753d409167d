"""How the channels of the nodes fit together, and how they fit the stations. `asp check` and the boss both ask here."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from msgspec.structs import replace

from nodes.link.messages import Feed
from nodes.listing import listing
from nodes.sources.selection import selected
from nodes.terminal import clock, counted
from nodes.topology.schema import LiveSettings, NodeSettings, ShakeSource, SourceSettings, Topology
from pipeline.earth.stations import Component, Network, Station
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS, ChannelId

_log = logging.getLogger(__name__)

_MOST_NAMED = 8
FEWEST_STATIONS = 3
"""That can locate an event."""


def _globs(source: SourceSettings) -> list[tuple[str, ...]]:
    """A channel of the source fits one glob of each."""
    if isinstance(source, ShakeSource):
        return [source.channels, (".".join([*source.station.split("."), ""][:3]) + ".*",)]
    return [source.channels]


def is_given(node: NodeSettings, channel: ChannelId) -> bool:
    return any(all(selected(channel, globs) for globs in _globs(source)) for source in node.sources)


def could_have(sources: Iterable[SourceSettings], station: Station) -> bool:
    return any(
        fnmatchcase(station.code.upper(), glob.upper().split(".")[1]) for each in sources for glob in _globs(each)[-1]
    )


def expected(network: Network, topology: Topology) -> set[int]:
    """The indices of the stations that a live source may bring."""
    live = [each for each in topology.sources if isinstance(each, LiveSettings)]
    return {index for index, station in enumerate(network.stations) if could_have(live, station)}


def conflict(feeds: Mapping[str, Sequence[Feed]]) -> str | None:
    """Why these sources, by node, may not run together.

    Each source picks its sensors by itself. A sensor in two would give other picks than it does in one.
    """
    hosts: dict[ChannelId, list[tuple[str, set[ChannelId]]]] = defaultdict(list)
    for node, own in sorted(feeds.items()):
        for feed in own:
            sensors = defaultdict(set)
            for channel in feed.channels:
                sensors[channel.sensor].add(channel)
            for sensor, channels in sensors.items():
                hosts[sensor].append((node, channels))
    faults: dict[str, list[str]] = defaultdict(list)
    for sensor, shares in sorted(hosts.items()):
        if len(shares) > 1:
            nodes = list(dict.fromkeys(node for node, _ in shares))
            who = f"nodes {' and '.join(nodes)}" if len(nodes) > 1 else f"sources of node {nodes[0]}"
            claims = [channel for _, channels in shares for channel in channels]
            what = "claim the same channels" if len(set(claims)) < len(claims) else "split"
            faults[f"{who} {what}"].append(f"{sensor}?")
    if not faults:
        return None
    found = "; ".join(f"{fault}: {listing(names, _MOST_NAMED)}" for fault, names in faults.items())
    return f"{found}. A sensor's data are picked together, so give them all to one source (its `path` may be a list)"


def places(network: Network, channel: ChannelId, feed: Feed) -> Iterator[tuple[int, int]]:
    """The station that a channel belongs to as each of its epochs begins and at either end of the data, with that time.

    The ends alone would not do: they may be those of another station, or of one misdated record.
    """
    first_ns, last_ns = feed.span_ns or (0, 0)
    parts = (part for station in network.stations if station.code == channel.station for part in station.components)
    starts_ns = {each.start_ns for each in parts if each.channel == channel.channel}
    for time_ns in (*sorted(each for each in starts_ns if first_ns < each < last_ns), first_ns, last_ns):
        if (index := network.find(channel, time_ns)) is not None:
            yield index, time_ns


class Coverage(NamedTuple):
    heard: set[int]
    """The indices of the stations with data."""
    strays: list[ChannelId]
    """The sensors whose data have no station."""
    undescribed: dict[ChannelId, Station]
    """The channels that have a station, but none of its epochs."""


def cover(network: Network, feeds: Iterable[Feed]) -> Coverage:
    heard, strays, undescribed = set(), set(), {}
    for feed in feeds:
        for channel in feed.channels:
            found = {index for index, _ in places(network, channel, feed)}
            heard |= found
            if not found:
                strays.add(channel.sensor)
            elif not any(_describes(network.stations[index], channel, feed) for index in found):
                undescribed[channel] = network.stations[min(found)]
    return Coverage(heard, sorted(strays), undescribed)


def _describes(station: Station, channel: ChannelId, feed: Feed) -> bool:
    """A station with no dips, as from a table, has nothing to say that a channel could miss."""
    start_ns, end_ns = feed.span_ns or (-END_OF_TIME_NS, END_OF_TIME_NS)
    return all(each.dip_deg is None for each in station.components) or any(
        (each.location, each.channel) == (channel.location, channel.channel)
        and each.start_ns < end_ns
        and start_ns < each.end_ns
        for each in station.components
    )


def name_undescribed(channels: Mapping[ChannelId, Station], stations_file: str) -> None:
    if channels:
        pairs = sorted(channels.items())
        listed = (_epoch(station, each) for _, station in pairs for each in station.components)
        _log.warning(
            "%s: no epoch matches the codes and time of some channels, so their dips are unknown and first motions "
            "may be reversed; the waveforms have %s, and this file has %s",
            stations_file,
            listing(str(channel) for channel, _ in pairs),
            listing(listed),
        )


def name_unoriented(network: Network, feeds: Iterable[Feed]) -> None:
    """Makers disagree on which of 1, 2 and 3 is the vertical."""
    guessed = []
    for feed in feeds:
        channels = set(feed.channels)
        for channel in sorted(each for each in channels if each.channel.endswith("3")):
            lettered = replace(channel, channel=f"{channel.sensor.channel}Z") in channels
            parts = [network.stations[index].component(channel, at) for index, at in places(network, channel, feed)]
            if parts and not lettered and not any(each and each.dip_deg is not None for each in parts):
                guessed.append(str(channel))
    if guessed:
        _log.warning(
            "no dip is known, so component 3 is taken as the vertical; if it is not, give the dips in the station "
            "file: %s",
            listing(guessed),
        )


def name_idle_geophones(network: Network, feeds: Sequence[Feed]) -> None:
    channels = [str(channel).upper() for feed in feeds for channel in feed.channels]
    for glob in dict(network.instruments):
        # One that fits no station was named when the topology was read.
        known = any(fnmatchcase(each.code.upper(), glob.split(".")[1]) for each in network.stations)
        if known and channels and not any(fnmatchcase(channel, glob) for channel in channels):
            _log.warning("geophones: %s fits no channel with data", glob)


def uncalibrated(network: Network, feeds: Sequence[Feed], whole: bool = True) -> str:
    """Which channels have data and a station but no response, and what follows; empty if there are none."""
    placed = [(each, feed) for feed in feeds for each in feed.channels if any(places(network, each, feed))]
    bare = sorted(str(channel) for channel, feed in placed if not network.calibrations(channel, feed.span_ns))
    if whole and bare and len(bare) == len(placed):
        return "all, so ML and Mw will be empty; give responses in the station file, or `geophones` in the topology"
    return f"{listing(bare)}; they give no ML or Mw" if bare else ""


def name_uncalibrated(network: Network, feeds: Sequence[Feed]) -> None:
    name_idle_geophones(network, feeds)
    if which := uncalibrated(network, feeds):
        _log.warning("channels without a response: %s", which)


def _epoch(station: Station, component: Component) -> str:
    ends = (("from", component.start_ns), ("until", component.end_ns))
    dates = "".join(f" {word} {clock(time_ns)[:10]}" for word, time_ns in ends if abs(time_ns) < END_OF_TIME_NS)
    return f"{station.name}.{component.location}.{component.channel}{dates}"


def warn_if_too_few(stations: int, data: str = "data") -> None:
    if stations < FEWEST_STATIONS:
        have = f"{counted(stations, 'station')} with coordinates and {data}"
        _log.warning("no event can be located: that takes %d stations, and the run has %s", FEWEST_STATIONS, have)


def require_a_station(coverage: Coverage, network: Network, stations_file: str) -> None:
    if coverage.strays and not coverage.heard:
        theirs = listing((each.station_name for each in coverage.strays), _MOST_NAMED)
        ours = listing((each.name for each in network.stations), _MOST_NAMED)
        raise InputError(
            f"{stations_file}: no station of the waveforms has coordinates here; the waveforms have {theirs}, "
            f"and this file has {ours}"
        )
