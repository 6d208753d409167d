"""Names the nodes that hold up the catalogue, which gets no further than the slowest of them."""

from collections.abc import Callable, Collection, Mapping

import trio

from nodes.link.messages import START_OF_TIME_NS
from nodes.terminal import clock, say
from pipeline.records import END_OF_TIME_NS

STALLED_AFTER_S = 15.0
"""A working node tells how far it is about once a second."""
REPEAT_AFTER_S = 300.0


async def name_stalled(marks_ns: Callable[[], Mapping[str, int]], greeted: Collection[str]) -> None:
    """Run until cancelled. `greeted` grows as nodes say hello."""
    named: set[str] = set()
    repeat_at = 0.0
    while True:
        before = marks_ns()
        await trio.sleep(STALLED_AFTER_S)
        stalled = {node: mark for node, mark in marks_ns().items() if mark == before[node] < END_OF_TIME_NS}
        if stalled and (set(stalled) != named or trio.current_time() >= repeat_at):
            say(f"Waiting for {_described(stalled, greeted)}. What other nodes send is stored meanwhile.")
            repeat_at = trio.current_time() + REPEAT_AFTER_S
        named = set(stalled)


def name_unfinished(marks_ns: Mapping[str, int], greeted: Collection[str]) -> None:
    if unfinished := {node: mark for node, mark in marks_ns.items() if mark < END_OF_TIME_NS}:
        say(
            f"The catalogue was waiting for {_described(unfinished, greeted)}. What other nodes sent beyond that is "
            "stored, and will be catalogued when the run is resumed with every node."
        )


def _described(marks_ns: Mapping[str, int], greeted: Collection[str]) -> str:
    """The slowest first."""
    parts = []
    for mark_ns, node in sorted((mark_ns, node) for node, mark_ns in marks_ns.items()):
        reach = "no data yet" if mark_ns == START_OF_TIME_NS else f"data up to {clock(mark_ns)}"
        parts.append(f"node {node} ({'' if node in greeted else 'not heard from, '}{reach})")
    return ", ".join(parts)
