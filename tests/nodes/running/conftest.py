import socket
import subprocess
import sys
from contextlib import closing, suppress

import psutil
import pytest

from nodes.formats.miniseed import write_packets
from nodes.formats.stations import write_stations_csv
from nodes.sources.simulator import Simulator
from nodes.store.catalog import Store
from pipeline.earth.model import VelocityModel
from pipeline.simulation.layout import layout
from pipeline.simulation.settings import SimulatorSettings


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    """A folder with five minutes of eight stations: `waveforms` and `stations.csv`."""
    folder = tmp_path_factory.mktemp("survey")
    settings = SimulatorSettings(
        seed=3, stations=8, aperture_km=5, duration_s=300, events_per_hour=120, timing="regular", mw_min=0.5
    )
    network = layout(settings)
    source = Simulator(settings, network, VelocityModel())
    write_packets((packet for packets, _ in source.batches() for packet in packets), folder / "waveforms")
    write_stations_csv(network, folder / "stations.csv")
    return folder


@pytest.fixture
def stored_events():
    def read(folder):
        with closing(Store(folder / "catalog.sqlite")) as store:
            return list(store.events())

    return read


@pytest.fixture
def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture
def start():
    """Starts `asp` in a process group of its own, and ends whatever a failed test leaves of it."""
    started = []

    def run(*arguments):
        command = [sys.executable, "-m", "nodes", *map(str, arguments)]
        pipe = subprocess.PIPE
        started.append(psutil.Popen(command, stdout=pipe, stderr=pipe, text=True, start_new_session=True))
        return started[-1]

    yield run
    for process in started:
        with suppress(psutil.NoSuchProcess):
            for each in [*process.children(), process]:
                each.kill()
        process.communicate()
