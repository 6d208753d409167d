"""Slips in a station file that show only beside the rest of a topology. Either side may be the wrong one."""

import glob
import logging
import math
import os
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from nodes.topology.schema import FilesSource, Topology
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network, Station
from pipeline.figures import rounded

_log = logging.getLogger(__name__)

_SAMPLED_FILES = 8  # a swap of two columns shows in any one
_NEARER = 10.0  # times, once swapped
_LEAST_KM = 1.0  # headers are often that rough
_MODEL_WIDTHS = 100.0  # no ray goes this many network widths down


def doubt_stations(topology: Topology, network: Network, model: VelocityModel) -> None:
    if not topology.stations:
        return
    if network.frame.local:
        layers_km = model.layers[-1].top_km - model.layers[0].top_km
        if 0 < _MODEL_WIDTHS * network.aperture_km < layers_km:
            sizes = topology.stations, rounded(1000 * network.aperture_km), rounded(layers_km)
            _log.warning("%s: the network is %s m across, but the layers span %s km; are x_m and y_m in km?", *sizes)
        return
    for station, latitude, longitude, witness in _witnesses(topology, network):
        given_km, swapped_km = (
            math.dist((station.x_km, station.y_km), network.frame.to_km(*place))
            for place in ((latitude, longitude), (longitude, latitude))
        )
        if given_km > max(_LEAST_KM, _NEARER * swapped_km):
            _log.warning(
                "%s: latitude and longitude seem swapped, here or in %s: the two are %s km apart at %s, "
                "but agree if exchanged",
                *(topology.stations, witness, rounded(given_km), station.name),
            )
            return


def _witnesses(topology: Topology, network: Network) -> Iterator[tuple[Station, float, float, str | Path]]:
    """Stations, each with where something else says it is."""
    if (anchor := topology.anchor) != type(anchor)():
        yield network.stations[0], anchor.latitude, anchor.longitude, "the anchor"
    sources = [each for each in topology.sources if isinstance(each, FilesSource)]
    if sources:
        from nodes.formats.headers import header_positions

        for position, path in header_positions(islice(_some_files(sources[0].path), _SAMPLED_FILES)):
            for station in network.stations:
                if station.code == position.channel.station:
                    yield station, position.latitude, position.longitude, path


def _some_files(paths: Sequence[str]) -> Iterator[Path]:
    """Without listing a whole archive."""
    for given in paths:
        for name in [given] if os.path.exists(given) else glob.iglob(given, recursive=True):  # noqa: PTH110, PTH207
            inside = (Path(root, each) for root, _, names in os.walk(name) for each in sorted(names))
            yield from filter(os.path.isfile, chain([Path(name)], inside))
