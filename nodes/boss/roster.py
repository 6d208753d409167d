"""The nodes that have said hello, and what the station file says about their channels."""

import difflib
import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping

from nodes.formats.tables import listing
from nodes.link.messages import Hello
from nodes.liveness import name_never_live
from nodes.topology.coverage import (
    FEWEST_STATIONS,
    Coverage,
    conflict,
    cover,
    name_uncalibrated,
    name_undescribed,
    places,
    require_a_station,
    warn_if_too_few,
)
from pipeline.earth.response import Calibration
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.records import ChannelId

_log = logging.getLogger(__name__)


class Roster:
    def __init__(self, network: Network, stations_file: str, node_count: int) -> None:
        self.hellos: dict[str, Hello] = {}
        self._network, self._stations_file, self._node_count = network, stations_file, node_count
        self._named: set[str] = set()
        self._too_few = False

    def conflict(self, hellos: Iterable[Hello]) -> str | None:
        """Why these nodes may not join those that are here."""
        return conflict({each.node: each.feeds for each in (*self.hellos.values(), *hellos)})

    def enrol(self, hellos: Iterable[Hello]) -> None:
        """Name what is left out, once. Raises `InputError` for a conflict, or if no node has a usable station."""
        new = [hello for hello in hellos if hello.node not in self.hellos]
        if not new:
            return
        if reason := self.conflict(new):
            raise InputError(reason)
        self.hellos.update((hello.node, hello) for hello in new)
        coverage = cover(self._network, (feed for hello in self.hellos.values() for feed in hello.feeds))
        if len(self.hellos) == self._node_count:
            require_a_station(coverage, self._network, self._stations_file)
        self._name_strays(coverage)
        news = cover(self._network, (feed for hello in new for feed in hello.feeds))
        name_undescribed(news.undescribed, self._stations_file)
        if len(self.hellos) == self._node_count:
            self._too_few = len(coverage.heard) < FEWEST_STATIONS
            warn_if_too_few(len(coverage.heard))
            name_uncalibrated(self._network, [feed for hello in self.hellos.values() for feed in hello.feeds])

    def name_dead(self, live_since_ns: Mapping[ChannelId, int | None], finished: bool = True) -> None:
        """Name the channels that were never live, and say so if that left too few stations."""
        name_never_live(live_since_ns)
        if finished and not self._too_few:
            live = {self._network.find(each, since) for each, since in live_since_ns.items() if since is not None}
            warn_if_too_few(len(live - {None}), "live data")

    def dips_deg(self, hello: Hello) -> tuple[tuple[ChannelId, float], ...]:
        dips = {}
        for feed in hello.feeds:
            for channel in feed.channels:
                for index, time_ns in places(self._network, channel, feed):
                    component = self._network.stations[index].component(channel, time_ns)
                    if component and component.dip_deg is not None:
                        dips[channel] = component.dip_deg
        return tuple(sorted(dips.items()))

    def calibrations(self, hello: Hello) -> tuple[tuple[ChannelId, tuple[Calibration, ...]], ...]:
        found = {each: self._network.calibrations(each, feed.span_ns) for feed in hello.feeds for each in feed.channels}
        return tuple((channel, found[channel]) for channel in sorted(found) if found[channel])

    @property
    def span_ns(self) -> tuple[int, int] | None:
        spans = [feed.span_ns for hello in self.hellos.values() for feed in hello.feeds if feed.span_ns]
        return (min(start for start, _ in spans), max(end for _, end in spans)) if spans else None

    def _name_strays(self, coverage: Coverage) -> None:
        listed, unheard = {station.name for station in self._network.stations}, defaultdict(list)
        for index, station in enumerate(self._network.stations):
            if index not in coverage.heard:
                unheard[station.code.upper()].append(station.name)
        for sensor in coverage.strays:
            several = not listed.isdisjoint((sensor.station_name, sensor.station))
            name = f"sensor {sensor}?" if several else f"station {sensor.station_name}"
            if name not in self._named and not self._network.is_unplaced(sensor):
                self._named.add(name)
                codes = difflib.get_close_matches(sensor.station.upper(), unheard, cutoff=0.7)
                hint = f"; similar names there: {listing(n for code in codes for n in unheard[code])}" if codes else ""
                if several:
                    hint = "; its station has several positions there, and none lists it at this time"
                _log.warning("%s has no coordinates in %s and is left out%s", name, self._stations_file, hint)
