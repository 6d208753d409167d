"""What a live spool holds, and its count of what it could not hold, outlast the node."""

import errno
from collections import Counter
from contextlib import closing
from types import SimpleNamespace

import pytest
import trio

from nodes.database import WriteFailed
from nodes.faults import Faults
from nodes.link.messages import Hello, decode
from nodes.node.posting import RETRY_EVERY_S, Posting
from nodes.node.spool import Positions, Spool
from pipeline.errors import InputError
from tests.nodes.running.test_storage import onset


@pytest.mark.parametrize("end", ["stopped", "killed"])
async def test_the_count_of_lost_reports_outlasts_a_restart(tmp_path, autojump_clock, end):
    with closing(Spool(tmp_path / "spool", Hello.LIVE, capacity_bytes=1)) as spool:
        posting = Posting(spool, SimpleNamespace(backlog=0, post=spool.append), Faults(), lambda: None)
        for number in range(4):
            posting.add([onset(number)], number, Positions())
        if end == "stopped":
            posting.flush()
        else:
            with trio.move_on_after(2 * RETRY_EVERY_S):
                await posting.run()
    with closing(Spool(tmp_path / "spool", Hello.LIVE)) as spool:
        assert spool.lost_reports == 3


async def test_a_fault_that_met_a_full_disk_is_spooled_once_there_is_room(tmp_path, autojump_clock):
    refusals = [WriteFailed(errno.ENOSPC, "the disk is full")] * 2

    def post(*batch):
        if refusals:
            raise refusals.pop()
        spool.append(*batch)

    with closing(Spool(tmp_path / "spool", Hello.LIVE)) as spool:
        faults = Faults()
        posting = Posting(spool, SimpleNamespace(backlog=0, post=post), faults, lambda: None)
        faults.note("channel XX.A..HHZ", ValueError("garbled"))
        posting.add([onset(1)], 1, Positions())
        with trio.move_on_after(3 * RETRY_EVERY_S):
            await posting.run()
        posting.add([onset(2)], 2, Positions())
        batches = [decode(spool.frame(sequence), Counter()) for sequence in spool.sequences]
    assert [fault for batch in batches for fault in batch.faults] == faults.statistics()
    assert [report for batch in batches for report in batch.reports] == [onset(2)]


def test_a_run_on_files_does_not_wipe_live_reports_that_wait(tmp_path):
    with closing(Spool(tmp_path / "spool", Hello.LIVE)) as spool:
        spool.append([onset(1)], 10)
        spool.append([], 20)
    with pytest.raises(InputError, match="holds live reports"):
        Spool(tmp_path / "spool", "files")
    with closing(Spool(tmp_path / "spool", Hello.LIVE)) as spool:
        assert spool.sequences == range(2)
        spool.drop_through(0)
    with closing(Spool(tmp_path / "spool", "files")) as spool:
        assert not spool.sequences


def test_an_acknowledged_batch_leaves_with_the_next_commit_or_at_the_end(tmp_path):
    def on_disk():
        with closing(Spool(tmp_path / "spool", Hello.LIVE)) as other:
            return {sequence: other.frame(sequence) for sequence in other.sequences}

    with closing(Spool(tmp_path / "spool", Hello.LIVE)) as spool:
        for number in range(3):
            spool.append([onset(number)], number)
            frames = {number: spool.frame(number)}
            assert on_disk() == frames
            assert spool.drop_through(number)
            assert (spool.fill, len(spool.sequences), on_disk()) == (0, 0, frames)  # a kill would send it again
    assert on_disk() == {}
