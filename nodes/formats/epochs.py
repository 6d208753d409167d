"""Station epochs as ObsPy holds them, whatever file they came from, and how they become sites."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from nodes.formats.responses import read_response
from nodes.formats.sites import ELEVATION_M, Site
from nodes.listing import listing
from nodes.sources.selection import seismic
from pipeline.codes import location_code
from pipeline.earth.stations import STEEP_DEG, Component
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS, ChannelId

log = logging.getLogger(__name__)

Epoch = tuple[str, Any] | Site
"""A network code with an ObsPy Station, or a site that has no position."""
Doubts = defaultdict[str, list[str]]
"""For each thing that the user should know, whom it concerns."""

_VAULT_M = 5.0  # a sensor no deeper than this is at the surface for all purposes


def epoch_sites(path: Path, epochs: Iterable[Epoch], doubts: Doubts) -> list[Site]:
    """A site for each epoch of each seismic channel, or for the station where it lists none."""
    sites: list[Site] = []
    bare: list[tuple[int, Site]] = []
    others: list[str] = []
    for epoch in epochs:
        if isinstance(epoch, Site):
            sites.append(epoch)
            continue
        network, station = epoch
        if not station.code:
            raise InputError(f"{path}: a station of the network {network!r} has no code")
        own = list(_channel_sites(network, station, doubts))
        sites += own
        if not own:
            site = Site(network=network, code=station.code, where=_epoch(station), position=_ground(station))
            bare.append((_time_ns(station.start_date, -END_OF_TIME_NS), site))
            others += [f"{site.name}.{each.location_code.strip()}.{each.code}" for each in station]
    if not sites and not bare:
        raise InputError(f"{path}: holds no usable seismic data: it lists no station")
    listed = {site.name for site in sites if site.components}
    if others and not listed:
        doubts["holds no usable seismic channel, so only its stations' positions are taken; it lists"] += others
    sites = _without_overlaps(sites, doubts) + _latest([each for each in bare if each[1].name not in listed], doubts)
    for doubt, names in doubts.items():
        log.warning("%s: %s: %s", path, doubt, listing(names))
    return sites


def _latest(epochs: list[tuple[int, Site]], doubts: Doubts) -> list[Site]:
    """Only channels carry epochs, so a station that lists none stands where it stood last."""
    sites: dict[str, Site] = {}
    for _, site in sorted(epochs, key=lambda epoch: (epoch[1].position is not None, epoch[0])):
        if sites.get(site.name, site).position not in (None, site.position):
            doubts["took the latest position of stations that moved and list no channels"].append(site.name)
        sites[site.name] = site
    return [site for _, site in sorted(sites.items())]


def _without_overlaps(sites: list[Site], doubts: Doubts) -> list[Site]:
    """When a sensor is replaced, the old one's epoch is often left open."""
    channels: dict[str, dict[int, int]] = defaultdict(dict)  # by name, then by start, the index of the site
    kept = dict(enumerate(sites))
    for index, site in enumerate(sites):
        for part in site.components:
            name = f"{site.name}.{part.location}.{part.channel}"
            first = sites[channels[name].setdefault(part.start_ns, index)]
            if _differ(first, site) and part.start_ns < min(part.end_ns, first.components[0].end_ns):
                doubts["some channels are described twice and differently, and the first counts"].append(name)
                del kept[index]
            elif part.end_ns > first.components[0].end_ns:
                channels[name][part.start_ns] = index
    for name, starts in channels.items():
        for (_, old), (start_ns, new) in pairwise(sorted(starts.items())):
            (part,), later = sites[old].components, sites[new].components[0]
            if start_ns < min(part.end_ns, later.end_ns) and _differ(sites[old], sites[new]):
                doubts["some channels have epochs that overlap, so each ends where the next begins"].append(name)
                kept[old] = replace(sites[old], components=(replace(part, end_ns=start_ns),))
    return list(kept.values())


def _differ(*sites: Site) -> bool:
    return len({(s.position, s.burial_m, replace(s.components[0], start_ns=0, end_ns=0)) for s in sites}) > 1


def _ground(station: Any) -> tuple[float, float, float] | None:
    place = float(station.latitude), float(station.longitude), float(station.elevation)
    return place if _on_earth(place[2]) else None


def _on_earth(elevation_m: float) -> bool:
    """Converters write 123456 or -99999 for what they were not told."""
    return ELEVATION_M[0] <= elevation_m <= ELEVATION_M[1]


def _channel_sites(network: str, station: Any, doubts: Doubts) -> Iterator[Site]:
    ground = _ground(station)
    channels = [each for each in station if seismic(ChannelId(network, station.code, each.location_code, each.code))]
    upright = {_sensor(each) for each in channels if abs(each.dip or 0) > STEEP_DEG}
    for channel in channels:
        location = location_code(channel.location_code)
        name = f"{network}.{station.code}.{location}.{channel.code}"
        depth_m, elevation_m = float(channel.depth), float(channel.elevation)
        if not _on_earth(-depth_m):
            doubts["some channels have an impossible depth, so 0 is taken"].append(name)
            depth_m = 0.0
        if elevation_m != station.elevation:
            elevation_m += depth_m
        elif depth_m > _VAULT_M:  # a common departure from the standard
            lowered = "buried channels have their station's elevation, so their depth is taken off it"
            doubts[lowered].append(f"{network}.{station.code}")
        position: tuple[float, float, float] | None = (float(channel.latitude), float(channel.longitude), elevation_m)
        if not _on_earth(elevation_m) or (ground and (channel.latitude, channel.longitude) == (0, 0) != ground[:2]):
            position = ground
        dip_deg = None if channel.dip is None else float(channel.dip)
        if dip_deg == 0 and channel.code.endswith("Z") and _sensor(channel) not in upright:
            doubts["some sensors have no vertical by their dips, so Z with a dip of 0 is taken to point up"].append(
                name
            )
            dip_deg = None
        rate_hz = float(channel.sample_rate) if channel.sample_rate else None
        response, doubt = read_response(channel.response, rate_hz)
        if doubt:
            doubts[f"some channels {doubt}"].append(name)
        component = Component(
            location,
            channel.code,
            _time_ns(channel.start_date or station.start_date, -END_OF_TIME_NS),
            _time_ns(channel.end_date or station.end_date, END_OF_TIME_NS),
            None if channel.azimuth is None else float(channel.azimuth),
            dip_deg,
            rate_hz,
            response,
        )
        if component.steep and component.negative_gain and not component.points_down:
            twice = "point down and have a negative gain, which cancel; if both record one reversal, remove one"
            doubts[f"some channels {twice}"].append(name)
        yield Site(
            network=network,
            code=station.code,
            where=_epoch(channel),
            position=position,
            burial_m=depth_m,
            components=(component,),
        )


def _sensor(channel: Any) -> tuple[str, str, int]:
    return channel.location_code, channel.code[:-1], _time_ns(channel.start_date, 0)


def _epoch(node: Any) -> str:
    return f"{node.code} from {node.start_date.date}" if node.start_date else str(node.code)


def _time_ns(time: Any, default: int) -> int:
    """Open epochs are often written as the year 2599, which 64 bits of nanoseconds do not reach."""
    return default if time is None else max(-END_OF_TIME_NS, min(int(time.ns), END_OF_TIME_NS))
