"""What the nodes' channels and the station file say about each other."""

import difflib
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator

from nodes.link.messages import Feed, Hello
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.records import ChannelId

_log = logging.getLogger(__name__)
_MOST_NAMED = 8


def _some(names: Iterable[str]) -> str:
    listed = sorted(set(names))
    more = f" and {len(listed) - _MOST_NAMED} more" if len(listed) > _MOST_NAMED else ""
    return ", ".join(listed[:_MOST_NAMED]) + more


def _station_name(channel: ChannelId) -> str:
    return f"{channel.network}.{channel.station}".lstrip(".")


def _overlap(one: Feed, other: Feed) -> bool:
    if one.span_ns is None or other.span_ns is None:
        return True
    return max(one.span_ns[0], other.span_ns[0]) < min(one.span_ns[1], other.span_ns[1])


class Roster:
    """The nodes that have said hello, and what they send."""

    def __init__(self, network: Network, stations_file: str, node_count: int) -> None:
        self.hellos: dict[str, Hello] = {}
        self._network, self._stations_file, self._node_count = network, stations_file, node_count
        self._placed: set[str] = set()
        self._unplaced: set[str] = set()
        self._named: set[str] = set()
        self._sensors: dict[ChannelId, list[tuple[str, Feed]]] = defaultdict(list)

    def enrol(self, hellos: Iterable[Hello]) -> None:
        """Name what is amiss, once. Raises `InputError` when all nodes are known and no station can be used."""
        for hello in hellos:
            if hello.node not in self.hellos:
                self.hellos[hello.node] = hello
                for feed in hello.feeds:
                    self._name_shared(hello.node, feed)
                    for channel in feed.channels:
                        known = any(self._places(channel, feed))
                        (self._placed if known else self._unplaced).add(_station_name(channel))
        if len(self.hellos) == self._node_count and self._unplaced and not self._placed:
            raise InputError(
                f"{self._stations_file}: no station of the waveforms has coordinates here; the waveforms have "
                f"{_some(self._unplaced)}, and this file has {_some(each.name for each in self._network.stations)}"
            )
        for name in sorted(self._unplaced - self._placed - self._named):
            self._named.add(name)
            _log.warning(
                "station %s has no coordinates in %s and is left out%s", name, self._stations_file, self._near(name)
            )

    def dips_deg(self, hello: Hello) -> tuple[tuple[ChannelId, float], ...]:
        dips = {}
        for feed in hello.feeds:
            for channel in feed.channels:
                for index, time_ns in self._places(channel, feed):
                    component = self._network.stations[index].component(channel, time_ns)
                    if component and component.dip_deg is not None:
                        dips[channel] = component.dip_deg
        return tuple(sorted(dips.items()))

    @property
    def span_ns(self) -> tuple[int, int] | None:
        spans = [feed.span_ns for hello in self.hellos.values() for feed in hello.feeds if feed.span_ns]
        return (min(start for start, _ in spans), max(end for _, end in spans)) if spans else None

    def _places(self, channel: ChannelId, feed: Feed) -> Iterator[tuple[int, int]]:
        """The station that a channel belongs to at either end of its data, with that time."""
        for time_ns in feed.span_ns or (0,):
            if (index := self._network.find(channel, time_ns)) is not None:
                yield index, time_ns

    def _near(self, name: str) -> str:
        by_code = defaultdict(list)
        for station in self._network.stations:
            if station.name not in self._placed:
                by_code[station.code.upper()].append(station.name)
        codes = difflib.get_close_matches(name.rpartition(".")[2].upper(), by_code, cutoff=0.7)
        return f"; similar names there: {_some(each for code in codes for each in by_code[code])}" if codes else ""

    def _name_shared(self, node: str, feed: Feed) -> None:
        twice, split = defaultdict(list), defaultdict(list)
        for channel in feed.channels:
            for other_node, other in self._sensors[channel.sensor]:
                if _overlap(feed, other):
                    who = f"two sources of node {node}"
                    if other_node != node:
                        who = "nodes " + " and ".join(sorted((node, other_node)))
                    if channel in other.channels:
                        twice[who].append(str(channel))
                    else:
                        split[who].append(f"{channel.sensor}?")
        for sensor in {channel.sensor for channel in feed.channels}:
            self._sensors[sensor].append((node, feed))
        for who, names in twice.items():
            _log.warning("%s both send %s; equal reports count once, but give each channel to one", who, _some(names))
        for who, names in split.items():
            _log.warning("%s share the components of %s, which are picked better together", who, _some(names))
