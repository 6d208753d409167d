"""Station files of any kind, station tables, and station corrections."""

import logging
from pathlib import Path

from msgspec.structs import replace

from nodes.formats.sites import Site, assemble
from nodes.formats.tables import Row, Table, fixed, listing, read_bytes, writing_table
from pipeline.earth.frame import Frame
from pipeline.earth.response import Response
from pipeline.earth.stations import Component, Network

log = logging.getLogger(__name__)

_GEOGRAPHIC = ("latitude", "longitude", "elevation_m")
_LOCAL = ("x_m", "y_m", "z_m")
_GEOPHONE = ("period_s", "damping", "gain")
_ELEVATION_M = (-13_000, 9_000)  # the deepest borehole and the highest summit
_MOST_DAMPING = 10  # as in a topology; more is a percentage
_REVERSED = {"": False, "normal": False, "reversed": True}


def read_stations(path: Path, anchor: Frame | None = None, corrections: Path | None = None) -> Network:
    """StationXML or a table, told apart by content. `anchor` places a local frame on the globe."""
    if read_bytes(path, 256).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<"):
        from nodes.formats.stationxml import read_sites  # ObsPy is slow to import

        network = assemble(path, read_sites(path))
    else:
        network = _read_table(path, anchor or Frame())
    return network if corrections is None else _corrected(network, corrections)


def _read_table(path: Path, anchor: Frame) -> Network:
    table = Table(path)
    rows = list(table)
    local = any(map(table.has, _LOCAL[:2])) and not any(row.text("latitude") for row in rows)
    table.require("station", *(_LOCAL if local else _GEOGRAPHIC))
    sites = [_site(row, local) for row in rows]
    if partial := [row.text("station") for row in rows if row.text("gain") and not row.text("period_s")]:
        log.warning("%s: a gain without the columns period_s and damping is not used: %s", path, listing(partial))
    return assemble(path, sites, replace(anchor, local=True) if local else None)


def _site(row: Row, local: bool) -> Site:
    if local:
        first, second, height_m = (row.number(name) for name in _LOCAL)
    else:
        first, second = row.number("latitude", -90, 90), row.number("longitude", -180, 360)
        height_m = row.number("elevation_m", *_ELEVATION_M)
    response, channel = _geophone(row), row.text("channel")
    if response and set("?*[") & set(channel + row.text("location")):
        raise row.error("channel and location take no wildcards: give each channel a row, or leave both empty for all")
    return Site(
        network=row.text("network"),
        code=row.required_text("station"),
        where=f"line {row.line}",
        position=None if first is None or second is None or height_m is None else (first, second, height_m),
        burial_m=row.number("depth_m", 0) or 0.0,
        reversed=row.choice("polarity", _REVERSED, "normal, reversed or empty"),
        components=(Component(row.text("location"), channel, response=response),) if channel else (),
        response=None if channel else response,
    )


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


def _corrected(network: Network, path: Path) -> Network:
    table = Table(path)
    table.require("station")
    if not table.has("s_correction_s"):
        table.require("p_correction_s")
    stations = list(network.stations)
    given: dict[int, Row] = {}
    unknown = []
    for row in table:
        net, code = row.text("network"), row.required_text("station")
        named = [i for i, each in enumerate(stations) if each.code == code and (not net or each.network in ("", net))]
        if len({stations[index].network for index in named}) > 1:
            raise row.error(f"{code} could be {listing(stations[index].name for index in named)}; give its network")
        if not named:
            unknown.append(f"{net}.{code}" if net else code)
        p_s, s_s = row.number("p_correction_s") or 0.0, row.number("s_correction_s") or 0.0
        for index in named:
            corrected = replace(stations[index], p_correction_s=p_s, s_correction_s=s_s)
            if index in given and corrected != stations[index]:
                raise row.error(f"{corrected.name} has other corrections on line {given[index].line}")
            stations[index], given[index] = corrected, row
    if unknown:
        log.warning("%s: left out the corrections of unknown stations: %s", path, listing(unknown))
    return Network(network.frame, tuple(stations), network.unplaced)


def write_stations_csv(network: Network, path: Path) -> None:
    """To a tenth of a millimetre or better. Stations that share a name get a row for each channel."""
    frame = network.frame
    names = [station.name for station in network.stations]
    by_channel = len(set(names)) < len(names)
    columns = ["network", "station", *(_LOCAL if frame.local else _GEOGRAPHIC), "depth_m", "polarity"]
    with writing_table(path, columns + ["location", "channel"] * by_channel) as write:
        for station in network.stations:
            if frame.local:
                place = [fixed(km * 1000, 4) for km in (station.x_km, station.y_km)]
            else:
                place = [fixed(degrees, 9) for degrees in frame.to_degrees(station.x_km, station.y_km)]
            heights = [fixed(km * 1000, 4) for km in (station.burial_km - station.depth_km, station.burial_km)]
            # A table has no dips, so a vertical that points down becomes a reversal.
            points_down = any(each.points_down for each in station.components)
            polarity = "reversed" if station.reversed != points_down else "normal"
            cells = [station.network, station.code, *place, *heights, polarity]
            if by_channel and station.components:
                for component in station.components:
                    write([*cells, component.location, component.channel])
            else:
                write(cells)
