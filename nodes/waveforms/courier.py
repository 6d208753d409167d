"""Fetches the cut-outs of one node, with one request under way at a time."""

import logging
import secrets
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import trio

from nodes.boss.reception import Reception
from nodes.link.cutouts import Answer, Ask, Portion
from nodes.store.catalog import Store
from nodes.store.cutouts import Errand, Span, State
from nodes.waveforms.progress import Allowance, Bounds
from nodes.waveforms.shelf import Shelf, Unsound
from pipeline.records import ChannelId

_log = logging.getLogger(__name__)

ASK_AGAIN_S = 3.0
ASK_SILENT_EVERY = 10
MOST_NAMED = 5
"""Events, for each node and cause."""
_CAUSES = {
    "missing": "node %s does not have the waveforms of event %s",
    "partial": "node %s has only part of the waveforms of event %s",
    "refused": "dropped what node %s sent as the waveforms of event %s",
}


class _Draft(NamedTuple):
    errand: Errand
    whole: tuple[int, int]
    """Its size and checksum."""
    offset: int


class Courier:
    """`filing` is held by whoever changes the files or drops a row."""

    def __init__(
        self, node: str, store: Store, reception: Reception, shelf: Shelf, filing: trio.Lock, bounds: Bounds
    ) -> None:
        self.counts: Counter[str] = Counter()
        self.heard_s = float("-inf")
        self.asked_until_ns = store.fetched_until_ns(node)
        self._node, self._store, self._reception, self._shelf, self._filing = node, store, reception, shelf, filing
        self._allowance = Allowance(bounds)
        self._number = secrets.randbits(30)  # an answer to an earlier boss fits no request of this one
        self._errands: list[Errand] = []
        self._overtaken: set[str] = set()
        self._named: Counter[str] = Counter()
        self._draft: _Draft | None = None
        self._answer: tuple[Answer, float] | None = None
        self._answered = trio.Event()

    def hear(self, answer: Answer) -> None:
        if answer.number == self._number and self._errands and not self._answer:
            self._answer = answer, trio.current_time()
            self._answered.set()
        else:
            self.counts["unasked_answers"] += 1

    def overtake(self, spans_ns: Iterable[Span]) -> None:
        """Data has come for these times, which a cut-out that is under way may lack."""
        under_way = self._errands + ([self._draft.errand] if self._draft else [])
        self._overtaken.update(
            event_id
            for start_ns, end_ns in spans_ns
            for event_id, want in under_way
            if start_ns < want.end_ns and want.start_ns < end_ns
        )

    async def fetch(self, errands: list[Errand]) -> None:
        """One round trip for some of the errands, however long the node takes. Raises OSError."""
        draft = self._draft if self._draft and self._draft.errand in errands else None
        if draft:
            alone = draft.whole[0] - draft.offset >= self._allowance.size_bytes  # a short request spares a slow link
            errands = [draft.errand] + [each for each in errands if each != draft.errand and not alone]
        self._draft, self._errands, self._answer, self._answered = draft, errands, None, trio.Event()
        self._overtaken &= {draft.errand.event_id} if draft else set()
        self._number += 1
        self.asked_until_ns = max(self.asked_until_ns, *(each.want.end_ns for each in errands))
        try:
            wants = tuple(each.want for each in errands)
            portions = await self._ask(
                Ask(self._number, wants, draft.offset if draft else 0, self._allowance.size_bytes)
            )
            async with self._filing:
                await self._file(list(zip(errands, portions, strict=False)))
        finally:
            self._errands = []

    async def _ask(self, ask: Ask) -> tuple[Portion, ...]:
        began_s = trio.current_time()
        pause_s = max(ASK_AGAIN_S, 3 * min(self._allowance.trip_s, ASK_AGAIN_S))
        asked_s, silences = float("-inf"), 0
        while not self._answer:
            # Seldom while the node is silent, or requests would pile up on a dead link.
            silences = 0 if self.heard_s > asked_s else silences + 1
            if silences % ASK_SILENT_EVERY == 0:
                asked_s = trio.current_time()
                self._reception.send(self._node, ask)
            with trio.move_on_after(pause_s):
                await self._answered.wait()
        answer, came_s = self._answer
        size_bytes = sum(len(each.content) for each in answer.portions)
        self.counts["fetched_bytes"] += size_bytes
        self._allowance.note(size_bytes, came_s - began_s - answer.held_s)
        return answer.portions

    async def _file(self, delivery: list[tuple[Errand, Portion]]) -> None:
        def is_current(errand: Errand) -> bool:
            return self._store.cutout_span_ns(errand.event_id) == (errand.want.start_ns, errand.want.end_ns)

        draft, self._draft = self._draft, None
        current = [(errand, portion) for errand, portion in delivery if is_current(errand)]
        results, self._draft = await trio.to_thread.run_sync(self._shelve, current, draft)
        if results:
            await trio.to_thread.run_sync(self._shelf.secure, [result[0] for result in results])
        if results := [result for result in results if result[0] not in self._overtaken]:
            self._store.close_errands(self._node, [result[:3] for result in results])
        for event_id, state, _, detail in results:
            self._named[state] += 1
            if state in _CAUSES and self._named[state] <= MOST_NAMED:
                more = "; the table `cutouts` of the store lists any more" * (self._named[state] == MOST_NAMED)
                _log.warning(f"{_CAUSES[state]}%s%s", self._node, event_id, detail, more)

    def _shelve(
        self, delivery: list[tuple[Errand, Portion]], draft: _Draft | None
    ) -> tuple[list[tuple[str, State, int, str]], _Draft | None]:
        """In a thread. Returns what became of each errand that is done, and the one that is begun."""
        results: list[tuple[str, State, int, str]] = []
        for errand, portion in delivery:
            whole, offset = (portion.size_bytes, portion.checksum), 0
            if draft and draft.errand == errand:
                if draft.whole != whole:
                    continue  # cut again from other data, so it is asked for from its start
                offset = draft.offset
            try:
                end = offset + len(portion.content)
                if end > portion.size_bytes or offset == end < portion.size_bytes:
                    raise Unsound("it is not of the size that it states")
                if end:
                    self._shelf.add(self._node, offset, portion.content)
                    if end < portion.size_bytes:
                        return results, _Draft(errand, whole, end)
                    foreign = self._shelf.keep(self._node, errand.event_id, errand.want, self._allows)
                    self.counts.update(foreign_channels=foreign)
                state, detail = _state(errand, portion, size_bytes := self._size_bytes(errand)), ""
            except Unsound as error:
                state, size_bytes, detail = "refused", self._size_bytes(errand), f": {error}"
            results.append((errand.event_id, state, size_bytes, detail))
        return results, None

    def _size_bytes(self, errand: Errand) -> int:
        return self._shelf.size_bytes(self._node, errand.event_id)

    def _allows(self, channel: ChannelId) -> bool:
        claims = self._reception.claims
        known = claims.channels.get(channel)
        return known == self._node if known else trio.from_thread.run_sync(claims.allows, self._node, channel)


def _state(errand: Errand, portion: Portion, kept_bytes: int) -> State:
    if not kept_bytes:
        return "missing"
    return "partial" if portion.partial or not (portion.size_bytes or errand.want.channels) else "kept"
