"""The boss's second process changes no result, and nothing is lost with it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from nodes.formats import results
from nodes.formats.writing import replacing
from nodes.store.folder import claim_output
from nodes.store.saving import export
from tests.nodes.running.test_operations import until
from tests.nodes.running.test_processes import cutouts, finish, processing

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="a boss has a partner on Linux with two cores"
)

CALLS = """
import logging, os, sys
from nodes.boss.partner import partnered
from nodes.faults import Faults

def count(to):
    logging.getLogger("pipeline").warning("counting to %d", to)
    yield from range(to)
    raise KeyError(to)

logging.basicConfig(stream=sys.stdout, format="%(message)s")
with partnered() as partner:
    print(partner.call(os.getppid) == os.getpid())
    print(next(partner.start(count, 3)))
    print(partner.call(abs, -7))
    try:
        print(list(partner.start(count, 2)))
    except KeyError as error:
        Faults().note("counting", error)
"""


def files(folder):
    return {name: (folder / name).read_bytes() for name in results.RESULT_FILES}


def held(launcher, out):
    """The boss and its partner, which is suspended so that the run cannot end."""

    def child(name):
        return until(lambda: [each for each in launcher.children() if each.cmdline()[-1:] == [name]])[0]

    node = child("local")
    node.suspend()  # until the boss is past its imports, which start short-lived processes of their own
    until(out.exists)
    (partner,) = child("boss").children()
    partner.suspend()
    node.resume()
    return child("boss"), partner


@pytest.fixture(scope="module")
def on_one_core(survey, tmp_path_factory):
    folder, core = tmp_path_factory.mktemp("one-core"), min(os.sched_getaffinity(0))
    command = [sys.executable, "-m", "nodes", *processing(survey, folder)]
    subprocess.run(command, check=True, capture_output=True, preexec_fn=lambda: os.sched_setaffinity(0, {core}))
    assert files(folder)["events.csv"].count(b"\n") > 8
    return folder


def test_two_processes_write_the_bytes_that_one_does(survey, on_one_core, tmp_path, start):
    launcher = start(*processing(survey, out := tmp_path / "out"))
    _, partner = held(launcher, out)
    partner.resume()
    finish(launcher)
    assert not partner.is_running()
    assert files(out) == files(on_one_core)
    assert cutouts(out) == cutouts(on_one_core)


@pytest.mark.parametrize(("victim", "message"), [(0, "the boss was killed"), (1, "has lost its second process")])
def test_either_may_be_killed(victim, message, survey, on_one_core, tmp_path, start):
    launcher = start(*processing(survey, out := tmp_path / "out"))
    both = held(launcher, out)
    until((out / "catalog.sqlite").exists)
    both[victim].kill()
    (said,) = [line for line in finish(launcher)[1].splitlines() if "the boss" in line]
    assert message in said
    assert files(out) == files(on_one_core)


@pytest.mark.parametrize("failing", ["here", "there"])
def test_no_file_is_replaced_unless_both_wrote_theirs(failing, on_one_core, tmp_path, monkeypatch):
    def start(function, *arguments):
        function(*arguments)
        yield 1 / (failing != "there")

    shutil.copy(on_one_core / "catalog.sqlite", tmp_path)
    monkeypatch.setattr(results, "write_statistics", lambda *_: 1 / (failing != "here"))
    with pytest.raises(ZeroDivisionError):
        export(tmp_path, start)
    assert [each.name for each in tmp_path.iterdir()] == ["catalog.sqlite"]


def test_the_next_run_removes_the_drafts_of_a_killed_one(tmp_path):
    (tmp_path / ".bulky.77.part").mkdir()
    for name in (".bulky.77.part/catalog.xml", ".events.csv.78.part", ".notes.txt.78.part"):
        (tmp_path / name).touch()
    with claim_output(tmp_path):
        assert [each.name for each in tmp_path.iterdir()] == [".notes.txt.78.part"]


def test_a_full_disk_is_named(tmp_path):
    with pytest.raises(OSError, match=f"No space left on device: '{tmp_path}'"), replacing(tmp_path / "events.csv"):
        Path("/dev/full").write_text("x")


def test_results_warnings_and_errors_come_across_and_a_call_may_be_abandoned(tmp_path):
    (tmp_path / "calls.py").write_text(CALLS)
    done = subprocess.run([sys.executable, tmp_path / "calls.py"], capture_output=True, text=True, timeout=60)
    failure = "counting failed (KeyError: 2, at calls.py:9); the rest run on"
    assert done.stdout.splitlines() == ["True", "counting to 3", "0", "7", "counting to 2", failure], done.stderr


def test_no_process_of_a_run_loads_linear_algebra_from_scipy(survey, on_one_core, tmp_path):
    """One careless line of compiled code imports it: a quarter of a second, and 25 MB."""
    command = [sys.executable, "-m", "nodes", *processing(survey, tmp_path)]
    environment = {**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}
    imports = subprocess.run(command, check=True, capture_output=True, text=True, env=environment).stderr
    assert "pipeline.processor" in imports
    assert "scipy.linalg" not in imports
