"""When a live node's reports leave for its spool."""

from contextlib import closing
from types import SimpleNamespace

import pytest
import trio

from nodes.faults import Faults
from nodes.link.messages import Hello
from nodes.node.posting import QUIET_BATCH_EVERY_S, Posting
from nodes.node.spool import Positions, Spool
from pipeline.records import Summary
from tests.nodes.running.test_storage import CHANNEL


@pytest.mark.parametrize("steps", range(1, 8))
async def test_no_report_is_left_waiting_when_the_sources_fall_silent(tmp_path, autojump_clock, steps):
    added_s, waited_s = {}, {}

    def post(reports, *rest):
        waited_s.update({report: trio.current_time() - added_s[report] for report in reports})
        spool.append(reports, *rest)

    with closing(Spool(tmp_path / "spool", Hello.LIVE)) as spool:
        posting = Posting(spool, SimpleNamespace(backlog=0, post=post), Faults(), lambda: None)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(posting.run)
            for step in range(steps):
                await trio.sleep(0.7)
                summary = Summary(CHANNEL, step, step + 1, 100.0, "live", 1.0, 3.0)
                added_s[summary] = trio.current_time()
                posting.add([summary], step + 1, Positions())
            await trio.sleep(60)
            nursery.cancel_scope.cancel()
    assert list(waited_s) == list(added_s)
    assert max(waited_s.values()) <= 2 * QUIET_BATCH_EVERY_S
