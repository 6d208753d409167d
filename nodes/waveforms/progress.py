"""How far a node's data has come, and how much of it may be asked for at once. No I/O, and no clock."""

from nodes.link.cutouts import LARGEST_ANSWER_BYTES
from nodes.link.messages import START_OF_TIME_NS

Bounds = tuple[int, int]
"""The least and the most bytes of an answer."""

TIMELY: Bounds = 1024, 64 * 1024
"""Where events are due by the clock. A link can turn slow at any moment."""
FLAT_OUT: Bounds = 1024, 2**20
NO_LINK: Bounds = LARGEST_ANSWER_BYTES, LARGEST_ANSWER_BYTES
"""Within one busy machine, a slow round trip is no sign of a full link, and each costs the same."""
LONGEST_HOLDUP_S = 0.25
"""How long an answer should take up the link."""


class Front:
    """A silent station pins a live node's mark, so the boss also goes by how far its others were `wait_s` ago."""

    def __init__(self, wait_s: float, now_s: float) -> None:
        self.passed_ns = START_OF_TIME_NS
        self.stalled = False
        """No data at all has come for the wait."""
        self._wait_s, self._due_s = wait_s, now_s + wait_s
        self._noted_ns = self._latest_ns = START_OF_TIME_NS

    def hear(self, end_ns: int) -> None:
        self._latest_ns, self.stalled = max(self._latest_ns, end_ns), False

    def advance(self, now_s: float) -> None:
        """Each period counts for itself, so that a wrong time is soon forgotten."""
        if now_s >= self._due_s:
            self.stalled = self._latest_ns == START_OF_TIME_NS
            self.passed_ns, self._noted_ns = self._noted_ns, self._noted_ns if self.stalled else self._latest_ns
            self._latest_ns, self._due_s = START_OF_TIME_NS, now_s + self._wait_s


class Allowance:
    """The size of the next answer: it doubles while answers add little to the quickest round trip."""

    def __init__(self, bounds: Bounds) -> None:
        self._least_bytes, self._most_bytes = bounds
        self.size_bytes = self._least_bytes
        self.trip_s = 0.0
        self._quickest_s = float("inf")

    def note(self, size_bytes: int, trip_s: float) -> None:
        self.trip_s = trip_s = max(0.0, trip_s)
        self._quickest_s = min(self._quickest_s, trip_s)
        holdup_s = trip_s - self._quickest_s
        if holdup_s > LONGEST_HOLDUP_S:
            self.size_bytes = max(self._least_bytes, int(self.size_bytes * LONGEST_HOLDUP_S / holdup_s))
        elif holdup_s < LONGEST_HOLDUP_S / 2 and size_bytes == self.size_bytes:
            self.size_bytes = min(2 * self.size_bytes, self._most_bytes)
