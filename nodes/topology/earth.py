"""The stations and the velocity model that a topology stands for."""

import logging
from fnmatch import fnmatchcase
from pathlib import Path

from msgspec.structs import replace

from nodes.formats.model import read_model
from nodes.formats.stations import read_stations
from nodes.listing import listing
from nodes.terminal import counted
from nodes.topology.plausibility import doubt_stations
from nodes.topology.schema import FilesSource, SimulatorSource, Topology
from pipeline.earth.frame import Frame
from pipeline.earth.model import VelocityModel
from pipeline.earth.response import Response
from pipeline.earth.stations import Network
from pipeline.errors import InputError

_log = logging.getLogger(__name__)


def load_earth(topology: Topology) -> tuple[Network, VelocityModel]:
    """The station file, the simulator's layout or the waveforms' headers; the model file or the default half-space."""
    network = _network(topology)
    _name_unknown(topology, network)
    network = replace(network, instruments=_instruments(topology, network))
    model = read_model(Path(topology.model)) if topology.model else VelocityModel()
    doubt_stations(topology, network, model)
    return network, model


def _instruments(topology: Topology, network: Network) -> tuple[tuple[str, Response], ...]:
    """The topology's geophones, then the simulator's for the channels that it plays."""
    given = [(each.channels, Response.geophone(each.period_s, each.damping, each.gain)) for each in topology.geophones]
    if topology.stations and topology.simulator:
        from pipeline.simulation.scales import simulated_response

        response = simulated_response(topology.simulator, network)
        given += [(each.channels, response) for each in topology.sources if isinstance(each, SimulatorSource)]
    return tuple((glob.upper().replace(".--.", ".."), response) for globs, response in given for glob in globs)


def _name_unknown(topology: Topology, network: Network) -> None:
    codes = {station.code for station in network.stations}
    for glob in (glob for each in topology.geophones for glob in each.channels):
        if not any(fnmatchcase(code.upper(), glob.upper().split(".")[1]) for code in codes):
            _log.warning("geophones: %s fits no station", glob)
    names = codes | {station.name for station in network.stations}
    for kind, terms in (("ml", topology.magnitude.ml.station_terms), ("md", topology.magnitude.md.station_terms)):
        if unknown := sorted(terms.keys() - names):
            _log.warning("magnitude.%s.station_terms: left out unknown stations: %s", kind, ", ".join(unknown))


def _network(topology: Topology) -> Network:
    corrections = Path(topology.station_corrections) if topology.station_corrections else None
    anchor = Frame(topology.anchor.latitude, topology.anchor.longitude, local=True)
    if topology.stations:
        return read_stations(Path(topology.stations), anchor, corrections)
    if corrections:
        raise InputError(f"{corrections}: station corrections need the `stations` file that they belong to")
    if topology.simulator is None:
        return _from_headers(topology)
    from pipeline.simulation.layout import layout  # a survey of real data never pays for the simulator

    network = layout(topology.simulator)
    return Network(anchor, network.stations) if network.frame.local else network


def _from_headers(topology: Topology) -> Network:
    from nodes.formats.headers import NAME, header_positions, header_stations
    from nodes.sources.files import find_files
    from nodes.sources.selection import seismic, selected

    sources = [each for each in topology.sources if isinstance(each, FilesSource)]
    globs: dict[tuple[str, ...], list[str]] = {}  # nodes may share their files, which are read once
    for source in sources:
        globs.setdefault(tuple(source.path), []).extend(source.channels)
    network = header_stations(
        (position, path)
        for paths, channels in globs.items()
        for position, path in header_positions(find_files(paths))
        if selected(position.channel, channels) and seismic(position.channel)
    )
    if network is None:
        given = listing((path for paths in globs for path in paths), 3)
        cause = f"no waveform header in {given} holds coordinates, as those of SAC and PC-SUDS can; " * bool(globs)
        raise InputError(
            f"no stations: {cause}name a StationXML or CSV file, with --stations or `stations:` in the topology"
        )
    _log.info("no station file, so the coordinates of %s come from %s", counted(len(network.stations), "station"), NAME)
    return network
