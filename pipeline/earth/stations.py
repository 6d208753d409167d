"""Where the sensors stand and how they are wired."""

import logging
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import pairwise

import numpy as np
from msgspec import Struct

from pipeline.earth.frame import Frame
from pipeline.earth.response import Calibration, Response
from pipeline.records import END_OF_TIME_NS, ChannelId, Floats

_log = logging.getLogger(__name__)

STEEP_DEG = 45.0
"""A component that dips more than this, up or down, is its sensor's vertical."""
_NAMED_ORIENTATIONS = {"Z": (0.0, -90.0), "N": (0.0, 0.0), "E": (90.0, 0.0)}


class Component(Struct, frozen=True):
    """One epoch of one channel, as the station file describes it."""

    location: str
    channel: str
    start_ns: int = -END_OF_TIME_NS
    end_ns: int = END_OF_TIME_NS
    azimuth_deg: float | None = None
    dip_deg: float | None = None
    """-90 is up; +90 is down, which reverses first motions."""
    rate_hz: float | None = None
    response: Response | None = None

    @property
    def steep(self) -> bool:
        return self.channel.endswith("Z") if self.dip_deg is None else abs(self.dip_deg) > STEEP_DEG

    @property
    def orientation(self) -> tuple[float, float] | None:
        """Azimuth and dip, where enough is given."""
        if self.dip_deg is None or (self.azimuth_deg is None and abs(self.dip_deg) != 90):
            return None
        return self.azimuth_deg or 0.0, self.dip_deg

    @property
    def negative_gain(self) -> bool:
        return self.response is not None and self.response.gain < 0

    @property
    def points_down(self) -> bool:
        """Whether it is a vertical whose counts rise as the ground sinks, by its dip or by its gain."""
        return self.steep and ((self.dip_deg or 0) > 0) != self.negative_gain


class Station(Struct, frozen=True):
    """One place. Sensors side by side share a station; each level of a borehole string is its own."""

    network: str
    """Empty matches any network."""
    code: str
    x_km: float
    y_km: float
    depth_km: float
    """Of the sensor, below sea level."""
    burial_km: float = 0.0
    """Of the sensor, below the ground."""
    reversed: bool = False
    p_correction_s: float = 0.0
    s_correction_s: float = 0.0
    """Both are added to computed times."""
    components: tuple[Component, ...] = ()
    """Empty where the station file lists no channels."""
    response: Response | None = None
    """Of the channels that have none of their own."""

    @property
    def name(self) -> str:
        return f"{self.network}.{self.code}" if self.network else self.code

    def component(self, channel: ChannelId, time_ns: int) -> Component | None:
        for component in self.components:
            same = (component.location, component.channel) == (channel.location, channel.channel)
            if same and component.start_ns <= time_ns < component.end_ns:
                return component
        return None

    def points_down(self, channel: ChannelId, time_ns: int) -> bool:
        """Whether the vertical of a channel's sensor does. Any component of the sensor may be named."""
        steep = {
            each.channel: each.points_down
            for each in reversed(self.components)  # the first of overlapping epochs counts, as in `component`
            if (each.location, each.channel[:-1]) == (channel.location, channel.sensor.channel)
            and each.start_ns <= time_ns < each.end_ns
            and each.steep
        }
        return bool(steep) and steep.get(channel.channel, steep[min(steep)])

    def could_record(self, channel: ChannelId, time_ns: int) -> bool:
        """Whether a sensor here has what codes are given. Any component of it will do."""
        return any(
            each.start_ns <= time_ns < each.end_ns
            and channel.location in ("", each.location)
            and each.channel.startswith(channel.sensor.channel)
            for each in self.components
        )


def _changes_ns(stations: Iterable[Station]) -> list[int]:
    """When any of their epochs begins or ends, between the two ends of time."""
    edges_ns = {ns for station in stations for each in station.components for ns in (each.start_ns, each.end_ns)}
    return sorted({-END_OF_TIME_NS, *edges_ns, END_OF_TIME_NS})


class _Wiring(Struct, frozen=True):
    """What is known of one channel between two changes of its station."""

    start_ns: float
    end_ns: float
    index: int | None
    response: Response | None
    orientation: tuple[float, float] | None
    upward_sign: int


class Network(Struct, frozen=True, dict=True, omit_defaults=True, cache_hash=True):
    """The stations of a survey in one frame."""

    frame: Frame
    stations: tuple[Station, ...]
    unplaced: tuple[tuple[str, str], ...] = ()
    """Network and code of the stations that were listed without coordinates, and named for it then."""
    instruments: tuple[tuple[str, Response], ...] = ()
    """Responses by NET.STA.LOC.CHA glob in capitals. The first that fits counts, ahead of the station file."""

    @cached_property
    def positions_km(self) -> Floats:
        """A row of x, y and depth for each station."""
        return np.array([(each.x_km, each.y_km, each.depth_km) for each in self.stations], float).reshape(-1, 3)

    @cached_property
    def corrections_s(self) -> Floats:
        """A row of P and S corrections for each station."""
        return np.array([(each.p_correction_s, each.s_correction_s) for each in self.stations], float).reshape(-1, 2)

    @cached_property
    def aperture_km(self) -> float:
        """The greatest distance between two stations."""
        return max(float(np.linalg.norm(self.positions_km - row, axis=1).max()) for row in self.positions_km)

    @cached_property
    def _by_code(self) -> dict[str, list[int]]:
        indices = defaultdict(list)
        for index, station in enumerate(self.stations):
            indices[station.code].append(index)
        return dict(indices)

    @cached_property
    def _guessed(self) -> set[str]:
        return set()

    @cached_property
    def _wirings(self) -> dict[ChannelId, list[_Wiring]]:
        """Those that have been asked for."""
        return defaultdict(list)

    @cached_property
    def _all_changes_ns(self) -> list[int]:
        return _changes_ns(self.stations)

    def unchanged_since_ns(self, time_ns: int) -> int:
        """Every look-up gives the same at that time as at this one, so results can be cached by it."""
        return self._all_changes_ns[max(0, bisect_right(self._all_changes_ns, time_ns) - 1)]

    def find(self, channel: ChannelId, time_ns: int) -> int | None:
        """The index of the station that recorded a channel; None where it is unknown or could be in any network.

        Where the codes fit several positions of one station, the shallowest is taken, with a warning the first time.
        """
        return self._wiring(channel, time_ns).index

    def response(self, channel: ChannelId, time_ns: int) -> Response | None:
        """None where it is unknown. For the sign of first motions, see `upward_sign`."""
        return self._wiring(channel, time_ns).response

    def orientation(self, channel: ChannelId, time_ns: int) -> tuple[float, float] | None:
        """Azimuth and dip in degrees, from the station file or else the code. `Station.reversed` is not applied."""
        return self._wiring(channel, time_ns).orientation

    def _wiring(self, channel: ChannelId, time_ns: int) -> _Wiring:
        for wiring in self._wirings[channel]:
            if wiring.start_ns <= time_ns < wiring.end_ns:
                return wiring
        self._wirings[channel].append(wiring := self._look_up(channel, time_ns))
        return wiring

    def _edges_ns(self, channel: ChannelId) -> list[int]:
        return _changes_ns(self.stations[index] for index in self._by_code.get(channel.station, ()))

    def _look_up(self, channel: ChannelId, time_ns: int) -> _Wiring:
        index = self._index(channel, time_ns)
        station = None if index is None else self.stations[index]
        component = station.component(channel, time_ns) if station else None
        responses = [response for glob, response in self.instruments if fnmatchcase(str(channel).upper(), glob)]
        responses += [each.response for each in (component, station) if each and each.response]
        orientation = (component.orientation if component else None) or _NAMED_ORIENTATIONS.get(channel.channel[-1:])
        edges_ns = [-math.inf, *self._edges_ns(channel), math.inf]
        later = bisect_right(edges_ns, time_ns)
        sign = -1 if station and station.reversed != station.points_down(channel, time_ns) else 1
        return _Wiring(edges_ns[later - 1], edges_ns[later], index, next(iter(responses), None), orientation, sign)

    def _index(self, channel: ChannelId, time_ns: int) -> int | None:
        named = [
            index
            for index in self._by_code.get(channel.station, ())
            if not channel.network or self.stations[index].network in ("", channel.network)
        ]
        if len(named) > 1:
            listing = [index for index in named if self.stations[index].component(channel, time_ns)]
            named = listing or [index for index in named if self.stations[index].could_record(channel, time_ns)]
        if len(named) > 1 and len({self.stations[index].name for index in named}) == 1:
            return self._guess(named)
        return named[0] if len(named) == 1 else None

    def calibrations(self, channel: ChannelId, span_ns: tuple[int, int] | None = None) -> tuple[Calibration, ...]:
        """The epochs of `response` that touch a span, without the digitiser's filters, which no worker needs."""
        first_ns, last_ns = span_ns or (-END_OF_TIME_NS, END_OF_TIME_NS)
        found: list[Calibration] = []
        for start_ns, end_ns in pairwise(self._edges_ns(channel)):
            if start_ns <= last_ns and first_ns < end_ns and (whole := self.response(channel, start_ns)):
                response = Response(whole.poles, whole.zeros, whole.gain)
                joined = found and (found[-1].end_ns, found[-1].response) == (start_ns, response)
                found.append(Calibration(found.pop().start_ns if joined else start_ns, end_ns, response))
        return tuple(found)

    def is_unplaced(self, channel: ChannelId) -> bool:
        return any(
            code == channel.station and (not channel.network or network in ("", channel.network))
            for network, code in self.unplaced
        )

    def _guess(self, indices: list[int]) -> int:
        index = min(indices, key=lambda each: self.stations[each].depth_km)
        if (name := self.stations[index].name) not in self._guessed:
            self._guessed.add(name)
            _log.warning(
                "%s has sensors at several positions; where location and channel do not say which, "
                "the shallowest is taken",
                name,
            )
        return index

    def upward_sign(self, channel: ChannelId, time_ns: int) -> int:
        """1 where rising counts on a sensor's vertical mean that the ground moved up, else -1."""
        return self._wiring(channel, time_ns).upward_sign
