"""`asp process` and `asp run` as a user meets them."""

import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import obspy
import psutil
import pytest

NO_RESPONSE = (
    "warning: channels without a response: all, so ML and Mw will be empty; "
    "give responses in the station file, or `geophones` in the topology\n"
)


def finish(process, status=0):
    """Its pipes close only when every child has gone too, so this also catches orphans."""
    out, err = process.communicate(timeout=240)
    assert process.returncode == status, err
    assert "Traceback" not in err
    return out, err


def read_until(process, word):
    assert any(word in line for line in iter(process.stdout.readline, "")), process.stderr.read()


def read_until_final(process):
    lines = iter(process.stdout.readline, "")
    assert any("  20250101-" in line and not line.endswith(("preliminary\n", "withdrawn\n")) for line in lines)


def wait_for(database, query):
    deadline = time.monotonic() + 120
    with closing(sqlite3.connect(database)) as sql:
        while not sql.execute(query).fetchone()[0]:
            assert time.monotonic() < deadline
            time.sleep(0.05)


def results(folder):
    return [(folder / name).read_text() for name in ("events.csv", "picks.csv")]


def without_ids(folder):
    """A paced run names an event after its preliminary origin time."""
    return [[line.partition(",")[2] for line in text.splitlines()] for text in results(folder)]


def cutouts(folder):
    """Of each event in turn, the start and the samples of each channel."""
    ids = [line.partition(",")[0] for line in results(folder)[0].splitlines()[1:]]
    assert sorted(path.name for path in folder.glob("cutouts/[!.]*")) == sorted(ids)
    streams = [obspy.read(folder / "cutouts" / name / "*.mseed", "MSEED") for name in ids]
    return [{each.id: (each.stats.starttime, each.data.tolist()) for each in stream} for stream in streams]


def processing(survey, out, stations=None, waveforms="waveforms"):
    return "process", survey / waveforms, "--stations", stations or survey / "stations.csv", "--out", out


@pytest.fixture(scope="module")
def undisturbed(survey, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    command = [sys.executable, "-m", "nodes", *processing(survey, folder)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert (done.returncode, done.stderr) == (0, NO_RESPONSE)
    count = results(folder)[0].count("\n") - 1
    assert done.stdout.count(" picks ") == count >= 8
    assert done.stdout.splitlines()[-1].startswith(f"{count} events. Results are in {folder}")
    return folder


@pytest.fixture
def topology(survey, tmp_path, free_address):
    def write(speed=None):
        pace = f", speed: {speed}" if speed else ""
        source = f"kind: files, path: {survey / 'waveforms'}{pace}"
        (tmp_path / "topology.yaml").write_text(
            f"stations: {survey / 'stations.csv'}\noutput: out\nboss: {{address: '{free_address}'}}\nnodes:\n"
            f"  one: {{sources: [{{{source}, channels: ['*.[AB]*.*.*']}}]}}\n"
            f"  two: {{sources: [{{{source}, channels: ['*.[!AB]*.*.*']}}]}}\n"
        )
        return tmp_path / "topology.yaml"

    return write


def test_a_second_run_adds_nothing_and_other_inputs_set_the_results_aside(survey, undisturbed, tmp_path, start):
    out = shutil.copytree(undisturbed, tmp_path / "out")
    assert "are catalogued" in finish(start(*processing(survey, out)))[0]
    assert results(out) == results(undisturbed)

    *kept, last = (survey / "stations.csv").read_text().splitlines()
    (tmp_path / "fewer.csv").write_text("\n".join(kept))
    _, err = finish(start(*processing(survey, out, tmp_path / "fewer.csv")))
    code = last.split(",")[1]
    assert err.count(f"{code} has no coordinates") == 1
    assert "other stations" in err
    assert results(out / "earlier-1") == results(undisturbed)
    assert cutouts(out / "earlier-1") == cutouts(undisturbed)
    assert results(out)[0].count("\n") > 8
    assert f",{code}," not in results(out)[1]

    _, err = finish(start(*processing(survey, out, tmp_path / "fewer.csv", "waveforms/**/*Z*")))
    assert "other waveforms" in err
    assert results(out) != results(out / "earlier-2")


def test_bad_input_gives_one_message_and_leaves_results_alone(survey, undisturbed, tmp_path, start):
    (tmp_path / "others.csv").write_text("station,latitude,longitude,elevation_m\nFAR,1,2,3\nAWAY,1.1,2,3\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cases = {
            "absent.mseed": ({"waveforms": "absent.mseed"}, []),
            "absent.csv": ({"stations": tmp_path / "absent.csv"}, []),
            "no station of the waveforms has coordinates": ({"stations": tmp_path / "others.csv"}, []),
            "threshold": ({}, ["--set=picker.treshold=3"]),
            "900 Hz is above": ({}, ["--set=picker.lowest_hz=900"]),
            "the search would reach": ({}, ["--set=associator.min_depth_km=500"]),
            "already in use": ({}, [f"--set=boss.address=127.0.0.1:{taken.getsockname()[1]}"]),
        }
        outs = [shutil.copytree(undisturbed, tmp_path / str(number)) for number in range(len(cases))]
        runs = [
            start(*processing(survey, out, **inputs), *flags)
            for out, (inputs, flags) in zip(outs, cases.values(), strict=True)
        ]
        for words, out, run in zip(cases, outs, runs, strict=True):
            (message,) = finish(run, status=2)[1].splitlines()
            assert words in message
            assert results(out) == results(undisturbed)


def test_ctrl_c_keeps_what_was_found_and_a_later_run_resumes_though_its_children_are_killed(
    topology, undisturbed, tmp_path, start
):
    process = start("run", topology(speed=80))
    read_until_final(process)
    os.killpg(process.pid, signal.SIGINT)
    out, err = finish(process)
    assert ("run the same command again" in out, err) == (True, NO_RESPONSE)
    so_far, whole = without_ids(tmp_path / "out")[0], without_ids(undisturbed)[0]
    assert 1 < len(so_far) < len(whole)
    assert whole[: len(so_far)] == so_far

    process = start("run", topology(speed=80))
    read_until(process, "Resuming")
    read_until_final(process)
    for child in process.children():
        if child.cmdline()[-1] in ("boss", "one"):
            child.kill()
    _, err = finish(process)
    assert "the boss was killed by signal 9" in err
    assert "node one was killed by signal 9" in err
    assert without_ids(tmp_path / "out") == without_ids(undisturbed)
    assert cutouts(tmp_path / "out") == cutouts(undisturbed)


def test_no_process_outlives_a_killed_launcher(topology, tmp_path, start):
    process = start("run", topology(speed=1))
    read_until(process, "channels on 2 nodes")
    second = start("run", topology(speed=1), "--set", "boss.address=null")
    (message,) = finish(second, status=2)[1].splitlines()
    assert "in use by another run" in message
    assert len(process.children()) == 3
    process.kill()
    finish(process, status=-signal.SIGKILL)
    assert (tmp_path / "out" / "catalog.xml").exists()


def test_a_child_that_keeps_dying_ends_the_run(topology, start):
    process = start("run", topology(speed=1))
    killed = set()
    while len(killed) < 3 and process.poll() is None:
        time.sleep(0.02)
        for child in set(process.children()) - killed:
            try:
                if child.cmdline()[-1:] == ["two"]:
                    child.kill()
                    killed.add(child)
            except psutil.NoSuchProcess:
                pass
    assert "node two was killed by signal 9 again" in finish(process, status=1)[1]


def test_parts_started_one_by_one_each_exit_when_done(topology, undisturbed, tmp_path, start):
    path = topology()
    early = start("run", path, "--node", "one")
    while not (tmp_path / "out" / "spool" / "one").exists() and early.poll() is None:
        time.sleep(0.05)
    boss = start("run", path, "--node", "boss", "--set", "boss.wait_s=3")
    finish(early)
    greedy = start("run", path, "--node", "two", "--set", "nodes.two.sources.0.channels=*.*.*.*Z")
    assert "nodes one and two claim the same channels" in finish(greedy, status=2)[1]
    finish(start("run", path, "--node", "two"))
    _, err = finish(boss)
    assert "node one leaves while the catalogue waits for node two" in err
    assert "were not fetched from node one" in err
    assert results(tmp_path / "out") == results(undisturbed)

    finish(start("run", path))
    assert cutouts(tmp_path / "out") == cutouts(undisturbed)


def test_a_node_works_alone_once_greeted_and_is_refused_with_other_files(topology, undisturbed, tmp_path, start):
    first = start("run", topology(speed=1))
    read_until(first, "channels on 2 nodes")
    spool = tmp_path / "out" / "spool" / "one" / "spool.sqlite"
    wait_for(spool, "SELECT count(*) FROM facts WHERE name = 'setup'")
    first.terminate()
    finish(first)
    assert (tmp_path / "out" / "catalog.xml").exists()

    alone = start("run", topology(), "--node", "one")
    wait_for(spool, f"SELECT count(*) FROM batches WHERE complete_ns = {2**63 - 1}")
    boss = start("run", topology(), "--node", "boss", "--set", "boss.wait_s=2")
    finish(alone)
    other = start("run", topology(), "--node", "two", "--set", "nodes.two.sources.0.channels=*.C*.*.*")
    assert "other waveforms" in finish(other, status=2)[1]
    finish(start("run", topology(), "--node", "two"))
    finish(boss)
    assert results(tmp_path / "out") == results(undisturbed)


def test_a_simulated_run_ends_with_its_score(tmp_path, start):
    (tmp_path / "topology.yaml").write_text(
        "simulator: {stations: 6, duration_s: 120}\nnodes: {all: {sources: [{kind: simulator}]}}"
    )
    out, _ = finish(start("run", tmp_path / "topology.yaml", "--out", tmp_path / "elsewhere"))
    assert "Visible events found" in out.partition(f"Results are in {tmp_path / 'elsewhere'}")[2]
