"""Older data that is dropped into a folder after a restart of the node is picked, and nothing is picked twice."""

import pytest
import trio

from nodes.formats.miniseed import write_packets
from nodes.sources import folder
from nodes.topology.schema import FolderSource
from pipeline.records import END_OF_TIME_NS, Onset
from tests.nodes.node.streams import S, between, piece, play, sensor
from tests.pipeline.picking.signals import START_NS

WHOLE = sensor(seconds=900)


class Brief(folder.Folder):
    """Runs for a minute of the mock clock."""

    async def run(self, deliver, since_ns):
        with trio.move_on_after(60):
            for packets in self._steps(dict(since_ns)):  # with no thread, which a mock clock would not wait for
                self._save(0.0)
                if packets is None:
                    await trio.sleep(1)
                else:
                    await deliver(packets)
        self.done.set()
        await trio.sleep_forever()


def run(place, before=None):
    source = Brief(FolderSource(path=str(place / "drop")), place / "bookmark")
    source.done = trio.Event()
    return play(source, before.reader.positions_ns, warmups=before.reader.warmups) if before else play(source)


def drop(place, first_s, stop_s):
    (own := place / "drop" / str(first_s)).mkdir(parents=True)
    write_packets([piece(each, 100 * first_s, 100 * stop_s) for each in WHOLE], own)


@pytest.fixture(autouse=True)
def saving_at_once(monkeypatch):
    monkeypatch.setattr(folder, "_SAVE_S", 0.0)


def test_an_older_file_after_a_restart_gives_its_onsets(tmp_path):
    drop(tmp_path / "alone", 0, 100)
    wanted = {each for each in run(tmp_path / "alone").reports if isinstance(each, Onset)}
    drop(tmp_path, 500, 800)
    first = run(tmp_path)
    drop(tmp_path, 0, 100)
    drop(tmp_path, 800, 900)
    second = run(tmp_path, first)
    assert len(wanted) >= 3
    assert wanted <= set(second.reports)
    assert not between(second.reports, START_NS + 100 * S, first.reader.complete_ns)
    assert between(second.reports, START_NS + 850 * S, END_OF_TIME_NS)
    assert all(each.time_ns >= second.reader.complete_ns for each in run(tmp_path, second).reports)


@pytest.mark.parametrize("known", ["this sensor", "another sensor"])
def test_a_bookmark_that_lags_behind_the_position_doubles_nothing(tmp_path, known):
    if known == "this sensor":
        drop(tmp_path, 0, 100)
    else:
        (tmp_path / "drop").mkdir()
        write_packets(sensor("B", 20), tmp_path / "drop")
    first, stale = run(tmp_path), (tmp_path / "bookmark").read_bytes()
    drop(tmp_path, 100, 700)
    second = run(tmp_path, first)
    (tmp_path / "bookmark").write_bytes(stale)
    assert not between(run(tmp_path, second).reports, START_NS + 30 * S, START_NS + 680 * S)
