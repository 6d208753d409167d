"""Station corrections, from a table of P and S delays."""

import logging
from pathlib import Path

from msgspec.structs import replace

from nodes.formats.station_table import codes
from nodes.formats.tables import Row, Table
from nodes.listing import listing
from pipeline.earth.stations import Network

log = logging.getLogger(__name__)


def with_corrections(network: Network, path: Path) -> Network:
    table = Table(path)
    table.require("station")
    if not table.has("s_correction_s"):
        table.require("p_correction_s")
    stations = list(network.stations)
    given: dict[int, Row] = {}
    unknown = []
    for row in table:
        own = codes(row)
        net, code = own.network, own.station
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
