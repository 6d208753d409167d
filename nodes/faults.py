"""The count of what failed while the rest ran on."""

import logging
import time
import traceback
from collections import deque
from pathlib import Path

from nodes.link.messages import Fault
from pipeline.errors import first_cause

_log = logging.getLogger(__name__)

MOST_NAMED = 10
"""On the terminal, which one cause that fails every channel or window must not flood."""
QUIET_S = 3600.0
"""A part that fails after so long without failing is named again. `MOST_NAMED` holds for the same span."""
MOST_PARTS = 10_000
"""Beyond this, the part that has not failed for longest is forgotten. Each window that fails is a new part."""


def keep_place(error: Exception) -> Exception:
    """For an error that goes to another process, which its traceback does not."""
    vars(error)["raised_at"] = _place(error)
    return error


def _place(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = f", at {Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else ""
    return str(vars(error).get("raised_at", own))


class Faults:
    """Names a part when it begins to fail, and counts the rest of its failures."""

    def __init__(self) -> None:
        self._all: dict[str, Fault] = {}
        self._news: dict[str, Fault] = {}
        self._failed_s: dict[str, float] = {}  # the latest last
        self._named_s: deque[float] = deque()

    def note(self, part: str, error: BaseException) -> None:
        error = first_cause(error)
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:200] + _place(error)
        now_s = time.monotonic()
        if now_s - self._failed_s.pop(part, -float("inf")) >= QUIET_S:
            self._name(part, cause, now_s)
        self._failed_s[part] = now_s
        times = self._all[part].times + 1 if part in self._all else 1
        self._all[part] = self._news[part] = Fault(part, cause, times)
        if len(self._all) > MOST_PARTS:
            oldest = next(iter(self._failed_s))
            del self._failed_s[oldest], self._all[oldest]
            self._news.pop(oldest, None)

    def _name(self, part: str, cause: str, now_s: float) -> None:
        while self._named_s and now_s - self._named_s[0] >= QUIET_S:
            self._named_s.popleft()
        if len(self._named_s) < MOST_NAMED:
            _log.warning("%s failed (%s); the rest run on", part, cause)
        elif len(self._named_s) == MOST_NAMED:
            _log.warning("more parts are failing; the table `faults` of catalog.sqlite lists them all")
        else:
            return
        self._named_s.append(now_s)

    @property
    def has_news(self) -> bool:
        return bool(self._news)

    def take_news(self) -> list[Fault]:
        """Those that changed since the last call."""
        news, self._news = self._news, {}
        return list(news.values())

    def statistics(self) -> list[Fault]:
        return list(self._all.values())
