"""What a source has to tell: counts, and each warning once, in bounded memory however long it runs."""

import logging
from collections import Counter, OrderedDict

_TOPICS = 10_000  # remembered; one that has not come up for longer may be named again


class Notices:
    def __init__(self, log: logging.Logger) -> None:
        self.counts: Counter[str] = Counter()
        self._log = log
        self._named: OrderedDict[int, None] = OrderedDict()

    def is_new(self, topic: str) -> bool:
        """True the first time."""
        key = hash(topic)
        new = key not in self._named
        self._named[key] = None
        self._named.move_to_end(key)
        if len(self._named) > _TOPICS:
            self._named.popitem(last=False)
        return new

    def warn(self, topic: str, message: str) -> None:
        if self.is_new(topic):
            self._log.warning("%s", message)

    def note(self, kind: str, message: str, times: int = 1) -> None:
        """Count it, and name the first of its kind."""
        self.counts[kind] += times
        self.warn(kind, message)
