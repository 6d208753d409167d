"""The stations and the velocity model that a topology stands for."""

from pathlib import Path

from nodes.formats.model import read_model
from nodes.formats.stations import read_stations
from nodes.topology.schema import Topology
from pipeline.earth.frame import Frame
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.errors import InputError


def load_earth(topology: Topology) -> tuple[Network, VelocityModel]:
    """The station file or else the simulator's layout, and the model file or else the default half-space."""
    return _network(topology), read_model(Path(topology.model)) if topology.model else VelocityModel()


def _network(topology: Topology) -> Network:
    corrections = Path(topology.station_corrections) if topology.station_corrections else None
    anchor = Frame(topology.anchor.latitude, topology.anchor.longitude, local=True)
    if topology.stations:
        return read_stations(Path(topology.stations), anchor, corrections)
    if topology.simulator is None:
        raise InputError("no stations: name a StationXML or CSV file, with --stations or `stations:` in the topology")
    if corrections:
        raise InputError(f"{corrections}: station corrections need the `stations` file that they belong to")
    from pipeline.simulation.layout import layout  # a survey of real data never pays for the simulator

    network = layout(topology.simulator)
    return Network(anchor, network.stations) if network.frame.local else network
