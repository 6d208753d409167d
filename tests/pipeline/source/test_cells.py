import math
from statistics import median_high

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.measuring.levels import CELL_SAMPLES, UNKNOWN
from pipeline.records import NS_PER_S, ChannelId, Summary
from pipeline.source.cells import Rows, cells_of, quietest
from pipeline.source.memo import Memo
from tests.pipeline.source.levels import pack_levels, unpack_levels

NAME, OTHER = ChannelId("XX", "A"), ChannelId("XX", "B")
STEPS = st.lists(st.integers(0, 40) | st.just(UNKNOWN), max_size=20)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(1, 999), STEPS, st.integers(0, 2**20)), max_size=5))
def test_cells_of_a_second_each_are_read_back_as_they_were_packed(parts):
    summaries, expected, medians, at_s = [], {}, [], 0
    for gap_s, top, steps, clipped in parts:
        row, at_s = pack_levels(top, bytes(steps)) if steps else b"", at_s + gap_s
        span_ns = at_s * NS_PER_S, (at_s + len(steps)) * NS_PER_S
        summaries.append(Summary(NAME, *span_ns, float(CELL_SAMPLES), "live", 1, 1, envelope=row, clipped=clipped))
        known = {at_s + i: (level, bool(clipped >> i & 1)) for i, level in enumerate(unpack_levels(row)) if level > 0}
        medians += [-median_high(-level for level, _ in known.values())] if len(known) >= 3 else []
        expected, at_s = expected | known, at_s + len(steps)
    row = Rows({OTHER: summaries[::-1], NAME: summaries}).of(NAME, "envelope")
    cells = cells_of(*row, 0, -1.0, at_s + 1.0)
    assert np.array_equal([-1, *cells["end_s"]], [*cells["start_s"], at_s + 1])
    assert {start_s: (level, clipped) for start_s, _, level, clipped in cells.tolist() if level > 0} == expected
    assert quietest(*row, 3) == pytest.approx(min(medians, default=math.inf))


def test_a_memo_keeps_only_what_is_still_asked_for():
    memo, used, unused = Memo(), [1], [2]
    kept, dropped = memo.once(list, used), memo.once(list, unused)
    for _ in range(2):
        memo.age()
        assert memo.once(list, used) is kept
    assert memo.once(list, unused) is not dropped
