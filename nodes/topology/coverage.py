"""How the channels of the nodes fit together, and how they fit the stations. `asp check` and the boss both ask here."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from nodes.formats.tables import listing
from nodes.link.messages import Feed
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.records import ChannelId

_MOST_NAMED = 8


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
    """The station that a channel belongs to at either end of its data, with that time."""
    for time_ns in feed.span_ns or (0,):
        if (index := network.find(channel, time_ns)) is not None:
            yield index, time_ns


class Coverage(NamedTuple):
    heard: set[int]
    """The indices of the stations with data."""
    strays: list[ChannelId]
    """The sensors whose data have no station."""


def cover(network: Network, feeds: Iterable[Feed]) -> Coverage:
    heard, strays = set(), set()
    for feed in feeds:
        for channel in feed.channels:
            found = {index for index, _ in places(network, channel, feed)}
            heard |= found
            if not found:
                strays.add(channel.sensor)
    return Coverage(heard, sorted(strays))


def require_a_station(coverage: Coverage, network: Network, stations_file: str) -> None:
    if coverage.strays and not coverage.heard:
        theirs = listing(map(station_name, coverage.strays), _MOST_NAMED)
        ours = listing((each.name for each in network.stations), _MOST_NAMED)
        raise InputError(
            f"{stations_file}: no station of the waveforms has coordinates here; the waveforms have {theirs}, "
            f"and this file has {ours}"
        )


def station_name(channel: ChannelId) -> str:
    return f"{channel.network}.{channel.station}".lstrip(".")
