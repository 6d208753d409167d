"""Station files of any kind, told apart by content."""

import glob
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from nodes.formats import gzipped
from nodes.formats.corrections import with_corrections
from nodes.formats.headed import Unusable
from nodes.formats.sites import assemble
from nodes.formats.station_table import GEOGRAPHIC, LOCAL, read_station_table
from nodes.formats.text import ascii_of, read_bytes
from nodes.formats.writing import fixed, writing_table
from nodes.listing import listing
from pipeline.earth.frame import Frame
from pipeline.earth.stations import Network
from pipeline.errors import InputError

if TYPE_CHECKING:
    from nodes.formats.epochs import Doubts, Epoch

log = logging.getLogger(__name__)

MOST_FILES = 50_000  # in a folder of station files
_MOST_MB = {"StationXML": 1000, "XML": 1000, "FDSN text": 50, None: 50}  # a SEED volume may hold any amount of data
_HEAD_BYTES = 1 << 14
_KINDS = {
    "SEED": rb"000001V 0(?:05|08|10)",
    "StationXML": rb"(?s)(?=<).*?<(?:\w+:)?FDSNStationXML",
    "XML": rb"<",
    "RESP": rb"(?:#.*\n)*B05[02]F\d\d ",
    # A table with other columns between its bars is not this. Lines that were picked out of one have no header.
    "FDSN text": rb"(?i)(?:#.*\n)*#? *network *\| *(?:description *\| *starttime|station *\| *(?:"
    rb"latitude *\| *longitude *\| *elevation *\| *sitename|"
    rb"location *\| *channel *\| *latitude *\| *longitude *\| *elevation *\| *depth *\| *azimuth *\| *dip *\|.*"
    rb") *\| *starttime)|(?:[^#|\n]*\|){6,}? *\d{4}-\d\d-\d\dT",
}
INVENTORIES = ("StationXML", "SEED", "FDSN text")


def read_stations(path: Path, anchor: Frame | None = None, corrections: Path | None = None) -> Network:
    """A file, or a folder or glob of them. `anchor` places a local frame on the globe."""
    kinds = {each: station_format(each) for each in _files(path)}
    files = [each for each, kind in kinds.items() if kind in INVENTORIES or len(kinds) == 1]
    if not files:
        raise InputError(f"{path}: holds no StationXML, dataless SEED or FDSN text; a table must be named by itself")
    if strays := [each.name for each, kind in kinds.items() if kind not in INVENTORIES and len(kinds) > 1]:
        log.warning("%s: left out what is not StationXML, dataless SEED or FDSN text: %s", path, listing(strays))
    if kinds[files[0]] is None:
        network = read_station_table(_unpacked(files[0], None), anchor or Frame())
    else:
        from nodes.formats.epochs import epoch_sites

        doubts: Doubts = defaultdict(list)
        epochs = (epoch for each in files for epoch in _epochs(each, kinds[each], doubts))
        network = assemble(path, epoch_sites(path, epochs, doubts))
    return network if corrections is None else with_corrections(network, corrections)


def station_format(path: Path) -> str | None:
    """By the first bytes, also within gzip. None for a table or anything else."""
    head = read_bytes(path, _HEAD_BYTES)
    if head.startswith(gzipped.MAGIC):
        head = gzipped.head(path, _HEAD_BYTES)
    head = ascii_of(head).lstrip()
    return next((kind for kind, pattern in _KINDS.items() if re.match(pattern, head)), None)


def first_station(path: Path) -> str | None:
    """The code that an inventory begins with; None if it has none, or is damaged."""
    try:
        epoch = next(_epochs(path, station_format(path), defaultdict(list)), None)
    except InputError:
        return None
    return None if epoch is None else str((epoch[1] if isinstance(epoch, tuple) else epoch).code)


def _files(path: Path) -> list[Path]:
    if os.path.isdir(path):  # noqa: PTH112
        folder, pattern = path, "**"
    elif glob.has_magic(str(path)) and not os.path.lexists(path):
        folder = next(each for each in path.parents if os.path.isdir(each))  # noqa: PTH112
        pattern = str(path.relative_to(folder))
    else:
        return [path]
    # Unlike Path.glob, this passes over hidden files.
    names = list(islice(glob.iglob(pattern, root_dir=folder, recursive=True), MOST_FILES + 1))  # noqa: PTH207
    if len(names) > MOST_FILES:
        raise InputError(f"{path}: more files than the limit of {MOST_FILES:,}; name the station files with a glob")
    if not (files := sorted(folder / name for name in names if (folder / name).is_file())):
        raise InputError(f"{path}: " + ("the folder holds no file" if folder == path else "no file matches"))
    return files


def _unpacked(path: Path, kind: str | None) -> Path:
    def refuse(*_: str) -> None:
        raise Unusable("its gzip data is damaged or cut short")

    size = path.stat().st_size
    if read_bytes(path, len(gzipped.MAGIC)) == gzipped.MAGIC:
        try:
            path = gzipped.inflated(path, refuse)
        except Unusable as fault:
            raise InputError(f"{path}: {fault}") from None
        size = path.size
    if kind in _MOST_MB and size > _MOST_MB[kind] * 1_000_000:
        raise InputError(f"{path}: over the limit of {_MOST_MB[kind]:,} MB for {kind or 'a station table'}")
    return path


def _epochs(path: Path, kind: str | None, doubts: "Doubts") -> Iterator["Epoch"]:
    from nodes.formats import dataless, fdsn_text, stationxml  # ObsPy is slow to import

    if kind == "RESP":
        raise InputError(f"{path}: a RESP file has no coordinates; give StationXML or dataless SEED")
    if kind == "SEED":
        return dataless.read_dataless(_unpacked(path, kind), doubts)
    if kind == "FDSN text":
        return fdsn_text.read_fdsn_text(_unpacked(path, kind))
    return stationxml.read_stationxml(_unpacked(path, kind), doubts)


def write_stations_csv(network: Network, path: Path) -> None:
    """To a tenth of a millimetre or better. Stations that share a name get a row for each channel."""
    frame = network.frame
    names = [station.name for station in network.stations]
    by_channel = len(set(names)) < len(names)
    columns = ["network", "station", *(LOCAL if frame.local else GEOGRAPHIC), "depth_m", "polarity"]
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
