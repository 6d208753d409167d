"""What the cells of a station table mean, and the slips that such tables have."""

import logging
import re
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from nodes.formats.numerals import HEMISPHERES, parse_angle, plain
from nodes.formats.sites import ELEVATION_M, Site, assemble, degrees_fault
from nodes.formats.tables import Row, Table
from nodes.listing import listing
from pipeline.codes import location_code
from pipeline.earth.frame import Frame
from pipeline.earth.response import Response
from pipeline.earth.stations import Component, Network
from pipeline.errors import InputError
from pipeline.figures import rounded
from pipeline.records import ChannelId

log = logging.getLogger(__name__)

GEOGRAPHIC = ("latitude", "longitude", "elevation_m")
LOCAL = ("x_m", "y_m", "z_m")
_GEOPHONE = ("period_s", "damping", "gain")
_MOST_DAMPING = 10  # as in a topology; more is a percentage
_REVERSED = {"": False, "normal": False, "reversed": True}
_NO_ELEVATION_M = (-999, -9999, -12345, 9999, 99999, -99999)  # what programs write for "unknown"
_DEEP_M = -300  # with another station below this, -999 may be meant
_FARTHEST_M = 1e8  # beyond any map grid's coordinates
_TALL = 3.0  # height over width; only a single borehole is so slender
_COMPOSITE = re.compile(r"((?!\d+\.)\w{0,2})\.([\w-]+)(?:\.([\w-]*)(?:\.(\w*))?)?")
_MINUTES = re.compile(r"([-NSEW]?) ?(\d{1,3})(?:[ :]+|([NSEW]) ?)(\d\d?(?:[.,]\d+)?)(?:[ :]+([\d.,]+))? ?([NSEW]?)")


def read_station_table(path: Path, anchor: Frame) -> Network:
    table = Table(path)
    rows = list(table)
    local = any(map(table.has, LOCAL[:2])) and not any(row.text("latitude") for row in rows)
    table.require("station", *(LOCAL if local else GEOGRAPHIC))
    if split := [name for name in table.columns if re.fullmatch(r"(lat|lon)[a-z]*_?\(?min[a-z]*\)?", name)]:
        raise InputError(f"{path}: the column {split[0]} is not read; put degrees and minutes in one cell: 37 45.5 N")
    if not table.has("depth_m") and (unread := [name for name in table.columns if re.search("depth|burial", name)]):
        log.warning("%s: %s is not read; if it is the sensor's depth, call the column depth_m", path, unread[0])
    rows = rows if local else _with_hemispheres(table, rows)
    deep = not local and any(
        metres is not None and metres < _DEEP_M and metres not in _NO_ELEVATION_M
        for metres in (row.number("elevation_m") for row in rows)
    )
    sites = [_site(row, _local_position(row) if local else _position(row, deep)) for row in rows]
    _refuse_repeated_channels(path, sites)
    if partial := [row.text("station") for row in rows if row.text("gain") and not row.text("period_s")]:
        log.warning("%s: a gain without the columns period_s and damping is not used: %s", path, listing(partial))
    network = assemble(path, sites, replace(anchor, local=True) if local else None)
    if doubt := _doubt_units(network):
        log.warning("%s: %s", path, doubt)
    return network


def codes(row: Row) -> ChannelId:
    """From their own columns, or from NET.STA or NET.STA.LOC.CHA in one cell."""
    network, station, location, channel = (row.text(name) for name in ("network", "station", "location", "channel"))
    if (whole := _COMPOSITE.fullmatch(row.required_text("station"))) and network in ("", whole[1]):
        network, station, location, channel = whole[1], whole[2], location or whole[3] or "", channel or whole[4] or ""
    return ChannelId(network, station, location_code(location), channel)


def _with_hemispheres(table: Table, rows: list[Row]) -> list[Row]:
    """Columns that hold nothing but N or S, and E or W, belong to the degrees."""
    letters = {name: {row.text(name).upper() for row in rows} - {""} for name in table.columns}
    own = {
        angle: name
        for angle, sides in HEMISPHERES.items()
        for name in table.columns[table.columns.index(angle) :][1:2]
        if letters[name] and letters[name] <= set(sides)
    }
    if len(own) < len(HEMISPHERES):
        return rows
    return [
        replace(row, cells={**row.cells, **{a: f"{row.text(a)} {row.text(own[a])}" for a in own if row.text(a)}})
        for row in rows
    ]


def _degrees(row: Row, column: str) -> float | None:
    """Also 37 45.5 N, 37:45:30 and HYPO71's 121E05.5."""
    text, sides = plain(row.text(column)).upper(), HEMISPHERES[column]
    parts = _MINUTES.fullmatch(text)
    try:
        if not parts or (parts[3] and len(parts[4]) < 2):  # 12E1 is a number
            return row.number(column)
        seconds = f'{parts[5]}"' if parts[5] else ""
        return parse_angle(f"{parts[1]}{parts[2]}°{parts[4]}'{seconds}{parts[3] or ''}{parts[6]}", sides)
    except ValueError:
        cause = f"which is not in degrees, such as -21.5, 21.5 {sides[1]} or 21 30 00 {sides[1]}"
        if re.fullmatch(r"[^A-Z]*[NSEW][^A-Z]*", text) and not set(text) & set(sides):
            cause = "so latitude and longitude seem swapped"
        raise row.error(f"{column} is {row.text(column)[:60]!r}, {cause}") from None


def _position(row: Row, deep: bool) -> tuple[float, float, float] | None:
    latitude, longitude, elevation_m = _degrees(row, "latitude"), _degrees(row, "longitude"), row.number("elevation_m")
    if fault := degrees_fault(latitude or 0.0, longitude or 0.0):
        raise row.error(fault)
    if elevation_m is None or (elevation_m in _NO_ELEVATION_M and not (deep and elevation_m == -999)):
        return None
    low, high = ELEVATION_M
    if not low <= elevation_m <= high:
        raise row.error(
            f"elevation_m is {elevation_m:g}, but must be from {low} to {high}; for feet, call the column elevation_ft"
        )
    return None if latitude is None or longitude is None else (latitude, longitude, elevation_m)


def _local_position(row: Row) -> tuple[float, float, float] | None:
    x_m, y_m, z_m = (row.number(name, -_FARTHEST_M, _FARTHEST_M) for name in LOCAL)
    return None if x_m is None or y_m is None or z_m is None else (x_m, y_m, z_m)


def _site(row: Row, position: tuple[float, float, float] | None) -> Site:
    response, own = _geophone(row), codes(row)
    if response and set("?*[") & set(own.channel + own.location):
        raise row.error("channel and location take no wildcards: give each channel a row, or leave both empty for all")
    components: tuple[Component, ...] = ()
    if own.channel:
        azimuth_deg, dip_deg = _angle(row, "azimuth", 360), _angle(row, "dip", 90)
        if dip_deg == 0 and own.channel.endswith("Z"):
            raise row.error(f"dip is 0 for {own.channel}, but a vertical has -90 (up) or 90 (down)")
        components = (
            Component(own.location, own.channel, azimuth_deg=azimuth_deg, dip_deg=dip_deg, response=response),
        )
    return Site(
        network=own.network,
        code=own.station,
        where=f"line {row.line}",
        position=position,
        burial_m=row.number("depth_m", 0, -ELEVATION_M[0]) or 0.0,
        reversed=row.choice("polarity", _REVERSED, "normal, reversed or empty"),
        components=components,
        response=None if own.channel else response,
    )


def _angle(row: Row, name: str, most: float) -> float | None:
    return row.number(name if name in row.cells else f"{name}_deg", -most, most)


def _geophone(row: Row) -> Response | None:
    if row.number("period_s") is None and row.number("damping") is None:
        return None  # a gain alone may mean anything
    period_s, damping, gain = values = [row.number(name) or 0.0 for name in _GEOPHONE]
    for name, value in zip(_GEOPHONE, values, strict=True):
        if value <= 0:
            raise row.error(f"{name} must be above 0: a geophone needs period_s, damping and gain in counts per m/s")
    if damping > _MOST_DAMPING:
        raise row.error(f"damping is a share of critical, such as 0.7, and at most {_MOST_DAMPING:g}, not {damping:g}")
    return Response.geophone(period_s, damping, gain)


def _refuse_repeated_channels(path: Path, sites: list[Site]) -> None:
    firsts: dict[str, Site] = {}
    for site in sites:
        for part in site.components if site.position else ():
            first = firsts.setdefault(name := f"{site.name}.{part.location}.{part.channel}", site)
            if replace(site, where=first.where) != first:
                raise InputError(
                    f"{path}, {site.where}: {name} is described otherwise on {first.where}; "
                    "a table has no epochs, so for a sensor that was moved or replaced use StationXML"
                )


def _doubt_units(network: Network) -> str:
    """Each of these can be true of a real network, so none is refused."""
    places_m = np.unique(network.positions_km, axis=0) * 1000
    if len(places_m) < 3:
        return ""
    if network.frame.local:
        long_m, wide_m = np.linalg.svd(places_m[:, :2] - places_m[:, :2].mean(axis=0), compute_uv=False)
        across_m, high_m = float(np.hypot(*np.ptp(places_m[:, :2], axis=0))), float(np.ptp(places_m[:, 2]))
        if high_m > _TALL * across_m and wide_m > long_m / 10:
            return (
                f"the stations span {rounded(high_m)} m in height but only {rounded(across_m)} m across; "
                "are x_m and y_m in kilometres or degrees?"
            )
        return ""
    ground_m = np.round([1000 * (each.burial_km - each.depth_km) for each in network.stations], 6)
    # Few networks a kilometre wide lie within 9 m of sea level.
    if network.aperture_km > 1 and np.abs(ground_m).max() < ELEVATION_M[1] / 1000 and (ground_m % 1).any():
        return "every elevation is within 9 m of sea level; if they are kilometres, call the column elevation_km"
    return ""
