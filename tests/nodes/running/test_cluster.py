import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from nodes.boss.recipe import methods_digest
from nodes.cluster.chunk import Chunk, open_files
from nodes.cluster.merging import Merger
from nodes.formats.miniseed import write_packets
from nodes.formats.stations import write_stations_csv
from nodes.sources.simulator import Simulator
from nodes.store.catalog import Store
from pipeline.earth.model import VelocityModel
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS
from pipeline.simulation.layout import layout
from pipeline.simulation.settings import SimulatorSettings

distributed = pytest.importorskip("distributed", reason="the extra `cluster` is not installed")

RESULTS = ("events.csv", "picks.csv", "mechanisms.csv", "disturbances.csv", "station_magnitudes.csv", "catalog.xml")
READ_ONLY_WORKER = """
import logging, os, sys
from nodes.cluster.chunk import _prepare_process
from pipeline.compiled import compiled

@compiled
def double(x):
    return 2 * x

logging.basicConfig(level=logging.INFO, stream=sys.stdout)
os.access = lambda *_: False
for chunk in range(2):
    _prepare_process()
print(double(21))
"""


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """Longer than the overlap, so that late chunks begin cold."""
    folder = tmp_path_factory.mktemp("archive")
    settings = SimulatorSettings(seed=4, stations=6, aperture_km=2, rate_hz=100, duration_s=1500, events_per_hour=150)
    source = Simulator(settings, network := layout(settings), VelocityModel())
    write_packets((packet for packets, _ in source.batches() for packet in packets), folder / "waveforms")
    write_stations_csv(network, folder / "stations.csv")
    return folder


@pytest.fixture(scope="module")
def single(archive):
    """Gives the folder of a single run, which is made while the cluster starts."""
    with subprocess.Popen([sys.executable, "-m", "nodes", *process(archive, archive / "single")]) as run:

        def finished():
            assert run.wait(300) == 0
            return archive / "single"

        yield finished


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    scratch = str(tmp_path_factory.mktemp("dask"))
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=scratch,
        ) as local,
        distributed.Client(local) as client,
    ):
        yield client


def process(archive, out, *more):
    return ["process", archive / "waveforms", "--stations", archive / "stations.csv", "--out", out, *more]


def on(cluster):
    return "--scheduler", cluster.scheduler.address, "--chunk-s", 200


def assert_same(out, single):
    for name in RESULTS:
        assert (out / name).read_text() == (single / name).read_text(), name
    assert len((single / "events.csv").read_text().splitlines()) > 30
    assert reports(out) == reports(single)
    assert cutouts(out) == cutouts(single) != {}


def reports(folder):
    with closing(sqlite3.connect(folder / "catalog.sqlite")) as sql:
        return sql.execute("SELECT * FROM reports ORDER BY 1, 2, 3, 4").fetchall()


def cutouts(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.glob("cutouts/*/*")}


def busy_worker(cluster):
    """One of this test's own, while it has a chunk."""
    deadline_s = time.monotonic() + 120
    while not (busy := [worker for worker, tasks in cluster.processing().items() if tasks]):
        assert time.monotonic() < deadline_s
        time.sleep(0.02)
    return next(each for each in cluster.cluster.workers.values() if each.worker_address == busy[0]).pid


def test_two_workers_give_a_single_runs_results_though_one_is_killed(archive, single, cluster, start, tmp_path):
    run = start(*process(archive, tmp_path, *on(cluster)))
    os.kill(busy_worker(cluster), signal.SIGKILL)
    output, errors = run.communicate(timeout=300)
    assert (run.returncode, "8 chunks" in output) == (0, True), output + errors
    assert_same(tmp_path, single())


def test_a_stopped_run_resumes_on_the_cluster_and_without_it(archive, single, cluster, start, tmp_path):
    for resumed in (False, True):
        run, heard = start(*process(archive, tmp_path, *on(cluster))), ""
        for line in run.stdout:
            heard += line
            if " picks " in line:
                run.send_signal(signal.SIGINT)
                break
        assert ("Resuming at" in heard, "Stopped before the end" in run.communicate(timeout=300)[0]) == (resumed, True)
        assert run.returncode == 1
        assert " picks " in heard
    run = start(*process(archive, tmp_path))
    assert "Resuming at" in run.communicate(timeout=300)[0]
    assert_same(tmp_path, single())


def test_one_of_two_workers_compiles_even_where_the_install_is_read_only(tmp_path):
    (script := tmp_path / "worker.py").write_text(READ_ONLY_WORKER)
    (blocked := tmp_path / "__pycache__").touch()  # a file in the way stops even root
    environment = {**os.environ, "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    started = [subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, env=environment) for _ in range(2)]
    outputs = [each.communicate(timeout=120)[0] for each in started]
    assert sorted((int(each.split()[-1]), b"Compiling" in each) for each in outputs) == [(42, False), (42, True)]


@pytest.mark.parametrize("share", [0, 0.5])
def test_a_worker_with_less_of_a_file_refuses_its_chunk(archive, tmp_path, share):
    paths = [shutil.copy(path, tmp_path) for path in sorted((archive / "waveforms").rglob("*.mseed"))[:2]]
    chunk = Chunk(0, END_OF_TIME_NS, (0, END_OF_TIME_NS), {path: Path(path).stat().st_size for path in paths})
    assert len(open_files(chunk, ["*.*.*.*"]).paths) == 2
    os.truncate(paths[1], int(share * chunk.sizes[paths[1]]))
    with pytest.raises(InputError, match=f"{Path(paths[1]).name}: unreadable there, or shorter"):
        open_files(chunk, ["*.*.*.*"])


@pytest.mark.parametrize("upgraded", [False, True])
def test_a_store_from_before_an_upgrade_is_left_open_or_it_would_be_made_anew(tmp_path, upgraded):
    with closing(Store(tmp_path / "catalog.sqlite")) as store:
        recipe = {"methods": "older" if upgraded else methods_digest()}
        store.begin(layout(SimulatorSettings()), VelocityModel(), recipe)
        Merger(store, []).finish()
        assert store.catalogued_ns == (None if upgraded else END_OF_TIME_NS)


def test_each_wrong_address_is_named_before_any_work(archive, cluster, start, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        causes = {
            "tcp://127.0.0.1:port": "'port'",
            f"127.0.0.1:{silent.getsockname()[1]}": "nothing within 10 s",
            cluster.scheduler.address.replace("tcp", "tls"): "no certificates",
            next(iter(cluster.nthreads())): "a worker's address",
        }
        runs = [start(*process(archive, tmp_path / "out", "--scheduler", address)) for address in causes]
        for run, cause in zip(runs, causes.values(), strict=True):
            errors = run.communicate(timeout=120)[1]
            assert (run.returncode, errors.count("\n"), cause in errors) == (2, 1, True), errors
    assert not (tmp_path / "out").exists()


def test_a_stop_after_the_last_chunk_leaves_the_result_files(archive, single, cluster, start, tmp_path):
    run = start(*process(archive, tmp_path, *on(cluster)))
    next(line for line in run.stdout if "All chunks are merged" in line)
    run.send_signal(signal.SIGINT)
    output = run.communicate(timeout=300)[0]
    assert (run.returncode, output.count("Stopped before the end"), output.count("Results are in")) == (1, 1, 1)
    assert "Stopped before the end" in output.splitlines()[-1]
    assert (tmp_path / "events.csv").read_text() == (single() / "events.csv").read_text()


def test_a_stop_while_connecting_changes_nothing(archive, start, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        run = start(*process(archive, tmp_path / "out", "--scheduler", f"127.0.0.1:{silent.getsockname()[1]}"))
        silent.settimeout(120)
        with silent.accept()[0]:
            run.send_signal(signal.SIGINT)
            output, errors = run.communicate(timeout=120)
    assert (run.returncode, output, errors.strip(), (tmp_path / "out").exists()) == (130, "", "", False)


def test_one_ctrl_c_that_arrives_again_and_again_leaves_the_result_files(archive, start, tmp_path):
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as local:
        run = start(*process(archive, tmp_path, "--scheduler", local.scheduler_address))
        next(line for line in run.stdout if "Waiting for a worker" in line)
        for _ in range(10):
            run.send_signal(signal.SIGINT)
            time.sleep(0.005)
        output, errors = run.communicate(timeout=120)
    assert ("Results are in" in output, "Stopped before the end" in output) == (True, True), output + errors
    assert (tmp_path / "events.csv").exists()


def test_a_scheduler_of_a_derived_class_is_taken(archive, start, tmp_path):
    class Custom(distributed.Scheduler):
        pass

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.SpecCluster(scheduler={"cls": Custom, "options": options}) as local:
        run = start(*process(archive, tmp_path, "--scheduler", local.scheduler_address))
        assert "Waiting for a worker" in run.stdout.readline()


def test_a_scheduler_that_goes_is_named_once(archive, start, tmp_path):
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as local:
        run = start(*process(archive, tmp_path, "--scheduler", local.scheduler_address))
        next(line for line in run.stdout if "Waiting for a worker" in line)
    errors = [line for line in run.communicate(timeout=120)[1].splitlines() if "without a response" not in line]
    assert (run.returncode, errors) == (1, ["error: the search for workers failed: the scheduler has gone"])


def test_a_first_ctrl_c_after_the_scheduler_has_gone_leaves_the_result_files(archive, start, tmp_path):
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as local:
        run = start(*process(archive, tmp_path, "--scheduler", local.scheduler_address))
        next(line for line in run.stdout if "Waiting for a worker" in line)
    next(line for line in run.stdout if "Writing the result files" in line)
    run.send_signal(signal.SIGINT)
    assert "Results are in" in run.stdout.read()
    assert (tmp_path / "events.csv").exists()
