"""How the channels of the nodes fit together, and how they fit the stations."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from nodes.formats.tables import listing
from nodes.sources import Source
from pipeline.earth.stations import Network
from pipeline.records import ChannelId


def conflicts(sources: Mapping[str, Sequence[Source]]) -> list[str]:
    """Channels that several nodes claim, and sensors whose components cannot meet. Takes the sources by node."""
    owners: dict[ChannelId, set[str]] = defaultdict(set)
    hosts: dict[ChannelId, set[str]] = defaultdict(set)
    for name, own in sources.items():
        for channel in (channel for source in own for channel in source.channels):
            owners[channel].add(name)
            hosts[channel.sensor].add(name)
    claimed = {channel: names for channel, names in owners.items() if len(names) > 1}
    explained = {channel.sensor for channel in claimed}
    split = {sensor: names for sensor, names in hosts.items() if len(names) > 1 and sensor not in explained}
    groups: dict[str, list[str]] = defaultdict(list)
    for channel, names in sorted(claimed.items()):
        groups[f"nodes {' and '.join(sorted(names))} claim the same channels"].append(str(channel))
    for sensor, names in sorted(split.items()):
        groups[f"a sensor's components must share a node, but {' and '.join(sorted(names))} split"].append(f"{sensor}?")
    return [f"{fault}: {listing(names, 6)}" for fault, names in groups.items()]


def unmatched(sources: Sequence[Source], network: Network) -> tuple[list[str], list[str]]:
    """The names of the stations without data, and of the sensors whose data have no station."""
    heard: set[int] = set()
    strays: set[str] = set()
    for source in sources:
        for channel in source.channels:
            found = {network.find(channel, time_ns) for time_ns in source.span_ns or (0,)}
            heard |= {index for index in found if index is not None}
            if found == {None}:
                strays.add(f"{channel.sensor}?")
    return [station.name for index, station in enumerate(network.stations) if index not in heard], sorted(strays)
