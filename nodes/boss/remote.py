"""A cataloguer in the boss's partner. It goes on to the next windows while the boss sizes and stores the last."""

from collections.abc import Iterable, Iterator
from typing import Any

from nodes.boss.partner import Partner
from nodes.link.messages import pack
from nodes.store.reports import unpack_reports
from pipeline.association.kinds import AnyCataloguer, make_cataloguer
from pipeline.records import Event, Findings, Measurement, Onset, Report

_held: list[AnyCataloguer] = []  # in the partner


class RemoteCataloguer:
    """Takes the arguments of `make_cataloguer`. A partner has one at a time."""

    def __init__(self, partner: Partner, *arguments: Any) -> None:
        self._partner = partner
        self.window_ns: int
        self.memory_ns: int
        self.window_ns, self.memory_ns = partner.call(_make, *arguments)

    def resume_at(self, resume_ns: int) -> None:
        self._partner.call(_use, "resume_at", resume_ns)

    def add(self, reports: Iterable[Report]) -> bool:
        return bool(self._partner.call(_add, pack([each for each in reports if not isinstance(each, Measurement)])))

    def advance(self, complete_ns: int) -> Iterator[Findings]:
        return self._partner.start(_use, "advance", complete_ns)

    def final_ns(self, complete_ns: int) -> int:
        return int(self._partner.call(_use, "final_ns", complete_ns))

    def settled_ns(self, complete_ns: int) -> int:
        return int(self._partner.call(_use, "settled_ns", complete_ns))

    def preview(self, now_ns: int, hints: Iterable[Onset] = ()) -> list[Event]:
        return list(self._partner.call(_use, "preview", now_ns, list(hints)))


def _make(*arguments: Any) -> tuple[int, int]:
    _held[:] = [make_cataloguer(*arguments)]
    return _held[0].window_ns, _held[0].memory_ns


def _add(packed: bytes) -> bool:
    return _held[0].add(unpack_reports(packed))


def _use(method: str, *arguments: object) -> object:
    return getattr(_held[0], method)(*arguments)
