"""FDSN StationXML, through ObsPy."""

import io
import logging
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import obspy
from obspy.core import inventory

from nodes.formats.responses import read_response
from nodes.formats.sites import Site
from nodes.formats.tables import listing, read_bytes, replacing
from nodes.sources.selection import seismic
from pipeline.earth.response import Response, complex_roots
from pipeline.earth.stations import Component, Network, Station
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS, ChannelId

log = logging.getLogger(__name__)

_COORDINATES = ("Latitude", "Longitude", "Elevation")
_VAULT_M = 5.0  # a sensor no deeper than this is at the surface for all purposes


def read_sites(path: Path) -> list[Site]:
    """A site for each epoch of each seismic channel, or for the station where it lists none."""
    try:
        root = ElementTree.fromstring(read_bytes(path).lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path}: not well-formed XML: {error}") from None
    if (kind := root.tag.rpartition("}")[2]) != "FDSNStationXML":
        raise InputError(f"{path}: not StationXML: its outermost element is {kind}, not FDSNStationXML")
    unplaced = list(_mend_coordinates(root))
    try:
        networks = _parse(root, "response")
    except Exception as fault:  # ObsPy raises many kinds
        try:
            networks = _parse(root, "channel")
        except Exception as error:
            raise InputError(f"{path}: not valid StationXML: {error}") from None
        log.warning("%s: its responses cannot be read, so there is no ML or Mw: %s", path, fault)
    return inventory_sites(path, networks) + unplaced


def _parse(root: ElementTree.Element, level: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return obspy.read_inventory(io.BytesIO(ElementTree.tostring(root)), format="STATIONXML", level=level)


def inventory_sites(path: Path, networks: Any) -> list[Site]:
    """The same of an ObsPy Inventory, which messages call `path`."""
    lowered: list[str] = []
    doubts: dict[str, list[str]] = defaultdict(list)
    epochs = [(network.code, station) for network in networks for station in network]
    sites = [site for network, station in epochs for site in _channel_sites(network, station, lowered, doubts)]
    listed = {(site.network, site.code) for site in sites}
    sites += _station_sites(path, [epoch for epoch in epochs if (epoch[0], epoch[1].code) not in listed])
    if lowered:
        cause = "buried channels have their station's elevation, so their depth is taken off it"
        log.warning("%s: %s: %s", path, cause, listing(lowered))
    for doubt, channels in doubts.items():
        log.warning("%s: some channels %s: %s", path, doubt, listing(channels))
    return sites


def _mend_coordinates(root: ElementTree.Element) -> Iterator[Site]:
    """Fill in what a station and its channels can lend each other; take out and yield the stations still unplaced.

    ObsPy would refuse the whole file for one such station, and drop such a channel.
    """
    for network in root.findall("{*}Network"):
        for station in network.findall("{*}Station"):
            channels = station.findall("{*}Channel")
            for name in _COORDINATES:
                known = [value for each in (station, *channels) if (value := _number(each, name)) is not None]
                if not known:
                    network.remove(station)
                    net, code = network.get("code", ""), station.get("code", "")
                    yield Site(network=net, code=code, where=f"no {name}", position=None)
                    break
                _fill(station, name, known[0])
                for channel in channels:
                    depth_m = _fill(channel, "Depth", 0.0)
                    _fill(channel, name, known[0] - (depth_m if name == "Elevation" else 0.0))


def _number(parent: ElementTree.Element, name: str) -> float | None:
    try:
        value = float(parent.findtext("{*}" + name, ""))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _fill(parent: ElementTree.Element, name: str, default: float) -> float:
    if (value := _number(parent, name)) is not None:
        return value
    element = parent.find("{*}" + name)
    if element is None:
        element = ElementTree.SubElement(parent, "".join(parent.tag.rpartition("}")[:2]) + name)
    element.text = repr(default)
    return default


def _station_sites(path: Path, epochs: list[tuple[str, Any]]) -> list[Site]:
    """Only channels carry epochs, so a station that lists none stands where it stood last."""
    sites: dict[str, Site] = {}
    moved = []
    for network, station in sorted(epochs, key=lambda epoch: _time_ns(epoch[1].start_date, -END_OF_TIME_NS)):
        site = Site(network=network, code=station.code, where=_epoch(station), position=_ground(station))
        if sites.get(site.name, site).position != site.position:
            moved.append(site.name)
        sites[site.name] = site
    if moved:
        log.warning(
            "%s: took the latest position of stations that moved and list no channels: %s", path, listing(moved)
        )
    return [site for _, site in sorted(sites.items())]


def _ground(station: Any) -> tuple[float, float, float]:
    return float(station.latitude), float(station.longitude), float(station.elevation)


def _channel_sites(network: str, station: Any, lowered: list[str], doubts: dict[str, list[str]]) -> Iterator[Site]:
    ground = _ground(station)
    channels = [each for each in station if seismic(ChannelId(network, station.code, each.location_code, each.code))]
    for channel in channels:
        place = (float(channel.latitude), float(channel.longitude))
        depth_m = float(channel.depth)
        elevation_m = float(channel.elevation) + depth_m
        if channel.elevation == station.elevation:  # a common departure from the standard
            elevation_m = ground[2]
            if depth_m > _VAULT_M:
                lowered.append(f"{network}.{station.code}")
        rate_hz = float(channel.sample_rate) if channel.sample_rate else None
        response, doubt = read_response(channel.response, rate_hz)
        if doubt:
            doubts[doubt].append(f"{network}.{station.code}.{channel.location_code}.{channel.code}")
        component = Component(
            channel.location_code.strip(" -"),
            channel.code,
            _time_ns(channel.start_date or station.start_date, -END_OF_TIME_NS),
            _time_ns(channel.end_date or station.end_date, END_OF_TIME_NS),
            None if channel.azimuth is None else float(channel.azimuth),
            None if channel.dip is None else float(channel.dip),
            rate_hz,
            response,
        )
        if component.steep and component.negative_gain and not component.points_down:
            twice = "point down and have a negative gain, which cancel; if both record one reversal, remove one"
            doubts[twice].append(f"{network}.{station.code}.{channel.location_code}.{channel.code}")
        yield Site(
            network=network,
            code=station.code,
            where=_epoch(channel),
            position=ground if place == (0, 0) != ground[:2] else (*place, elevation_m),
            burial_m=depth_m,
            components=(component,),
        )


def _epoch(node: Any) -> str:
    return f"{node.code} from {node.start_date.date}" if node.start_date else str(node.code)


def _time_ns(time: Any, default: int) -> int:
    """Open epochs are often written as the year 2599, which 64 bits of nanoseconds do not reach."""
    return default if time is None else max(-END_OF_TIME_NS, min(int(time.ns), END_OF_TIME_NS))


def write_stationxml(network: Network, path: Path, response: Response | None = None) -> None:
    """Every channel gets the same response. A local frame is placed by its anchor."""
    stations: dict[tuple[str, str], Any] = {}
    for station in network.stations:
        place = network.frame.to_degrees(station.x_km, station.y_km)
        ground_m = round((station.burial_km - station.depth_km) * 1000, 4)
        # Without channels, the station's elevation is all that can say where the sensor is.
        elevation_m = ground_m if station.components else -station.depth_km * 1000
        entry = stations.setdefault(
            (station.network, station.code), inventory.Station(station.code, *place, elevation_m)
        )
        entry.channels += [_channel(station, component, place, response) for component in station.components]
    networks = [
        inventory.Network(code, [entry for (owner, _), entry in stations.items() if owner == code])
        for code in dict.fromkeys(station.network for station in network.stations)
    ]
    content = io.BytesIO()
    # A fixed date, so that the same network gives the same bytes.
    whole = inventory.Inventory(networks, source="ASP", created=obspy.UTCDateTime(0), module="ASP", module_uri=None)
    whole.write(content, format="STATIONXML")
    with replacing(path) as file:
        file.write(content.getvalue().decode())


def _channel(station: Station, component: Component, place: tuple[float, float], response: Response | None) -> Any:
    dip_deg = component.dip_deg
    if station.reversed != component.negative_gain and (dip_deg or component.channel.endswith("Z")):
        dip_deg = -(dip_deg or -90.0)  # the response that is written is upright
    start, end = (
        None if abs(time_ns) == END_OF_TIME_NS else obspy.UTCDateTime(ns=time_ns)
        for time_ns in (component.start_ns, component.end_ns)
    )
    return inventory.Channel(
        component.channel,
        component.location,
        *place,
        elevation=round(-station.depth_km * 1000, 4),
        depth=round(station.burial_km * 1000, 4),
        azimuth=None if component.azimuth_deg is None else component.azimuth_deg % 360,
        dip=dip_deg,
        sample_rate=component.rate_hz,
        start_date=start,
        end_date=end,
        response=None if response is None else _response(response, component.rate_hz),
    )


def _response(response: Response, rate_hz: float | None) -> Any:
    frequency_hz = rate_hz / 10 if rate_hz else 10.0  # where the gain is stated: well inside the recorded band
    gain = float(abs(response.at(frequency_hz)))
    stage = inventory.PolesZerosResponseStage(
        1,
        gain,
        frequency_hz,
        "M/S",
        "COUNTS",
        "LAPLACE (RADIANS/SECOND)",
        frequency_hz,
        list(complex_roots(response.zeros)),
        list(complex_roots(response.poles)),
        normalization_factor=response.gain / gain,
    )
    sensitivity = inventory.InstrumentSensitivity(gain, frequency_hz, "M/S", "COUNTS")
    return inventory.Response(instrument_sensitivity=sensitivity, response_stages=[stage])
