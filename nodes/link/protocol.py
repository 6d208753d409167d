"""The rules of delivery, with no socket, disk or clock in them."""

from nodes.link.messages import Batch

WINDOW = 16
"""Batches in flight at once. This bounds the memory that a node takes at the boss."""
FIRST_WAIT_S = 1.0
LONGEST_WAIT_S = 4.0
"""A node that hears nothing starts over after the first wait, then ever more slowly up to the longest."""
IDLE_WAIT_S = 30.0
"""A node with nothing to send says hello so often, to know whether the boss is there."""


class Sender:
    """A node's side: says when to hail the boss and which of the spooled batches to send.

    Every silence has the same cure, be it a lost message or a restarted boss: a new hello, and after the
    greeting the whole window again.
    """

    def __init__(self) -> None:
        self.deadline_s = float("-inf")
        """When to say hello, unless the boss is heard first."""
        self._greeted = False
        self._wait_s = FIRST_WAIT_S
        self._next = 0

    def hello_due(self, now_s: float) -> bool:
        """Whether to say hello now. The caller must, if so."""
        if now_s < self.deadline_s:
            return False
        self._greeted = False
        self.deadline_s = now_s + self._wait_s
        self._wait_s = min(2 * self._wait_s, LONGEST_WAIT_S)
        return True

    @property
    def is_greeted(self) -> bool:
        return self._greeted

    def greeted(self, now_s: float) -> None:
        if not self._greeted:
            self._greeted, self._next, self.deadline_s = True, 0, now_s + IDLE_WAIT_S

    def forgotten(self, now_s: float) -> None:
        """The boss does not know this node. The hello is not at once, as a boss that cannot store says so too."""
        self.deadline_s = min(self.deadline_s, now_s + FIRST_WAIT_S)

    def acknowledged(self, spooled: range, now_s: float) -> None:
        """The boss has committed more, which leaves `spooled`."""
        self._wait_s = FIRST_WAIT_S
        if self._greeted:
            self.deadline_s = now_s + (self._wait_s if self._next > spooled.start else IDLE_WAIT_S)

    def to_send(self, spooled: range, now_s: float) -> range:
        """The sequence numbers to send now, out of those not yet acknowledged."""
        due = range(max(self._next, spooled.start), min(spooled.stop, spooled.start + WINDOW))
        if not (self._greeted and due):
            return range(0)
        self._next = due.stop
        self.deadline_s = min(self.deadline_s, now_s + self._wait_s)
        return due


class Receiver:
    """The boss's side for one node: puts batches in order, so that "complete up to" never passes a missing one."""

    def __init__(self) -> None:
        self._expected = 0
        self._early: dict[int, Batch] = {}

    @property
    def through(self) -> int:
        """The sequence number to acknowledge once all that `accept` returned is committed."""
        return self._expected - 1

    def skip_to(self, sequence: int) -> None:
        """The node holds nothing older than this."""
        if sequence > self._expected:
            self._expected, self._early = sequence, {}

    def accept(self, batch: Batch) -> list[Batch]:
        """The batches that are now in order."""
        if self._expected <= batch.sequence < self._expected + WINDOW:
            self._early[batch.sequence] = batch
        ready = []
        while self._expected in self._early:
            ready.append(self._early.pop(self._expected))
            self._expected += 1
        return ready
