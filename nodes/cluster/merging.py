"""The harvests of the chunks, in order of time, into the store that a single run would have made."""

import logging
from collections import defaultdict
from collections.abc import Sequence

from nodes.boss.recipe import begun_by_this_version
from nodes.cluster.chunk import Harvest
from nodes.headlines import event_line
from nodes.link.messages import Batch, Hello
from nodes.store.catalog import Store
from nodes.terminal import say
from pipeline.records import END_OF_TIME_NS, Report

_log = logging.getLogger(__name__)


class Merger:
    """It moves the marks that nodes and the boss would, so a run resumes with or without the cluster."""

    def __init__(self, store: Store, hellos: Sequence[Hello]) -> None:
        self._store, self._local, self._whole = store, store.earth()[0].frame.local, True
        self._nodes = {channel: each.node for each in hellos for feed in each.feeds for channel in feed.channels}
        for hello in hellos:
            store.add_node(hello.node, hello.inputs)

    def add(self, harvest: Harvest, end_ns: int) -> None:
        for warning in harvest.warnings:
            _log.warning("%s", warning)
        marks_ns = {name: state.complete_ns for name, state in self._store.nodes().items()}
        shares: dict[str, list[Report]] = defaultdict(list)
        for report in harvest.reports:
            if (node := self._nodes.get(report.channel)) and report.time_ns >= marks_ns[node]:
                shares[node].append(report)
        faults = tuple(harvest.faults)
        self._store.add_batches((node, Batch(0, end_ns, tuple(shares[node]), faults)) for node in marks_ns)
        for findings in harvest.findings if self._whole else ():
            for event in self._store.settle(findings, findings.end_ns):
                say(f"{event_line(event, self._local)}  {event.id}")
        if self._whole and not harvest.whole:
            self._whole = False
            _log.warning("a window could not be catalogued; the cluster goes on picking, and the rest is done here")

    def finish(self) -> None:
        self.add(Harvest(), END_OF_TIME_NS)
        # The run that follows would make a finished store anew if it had faults, or came from before an upgrade.
        if self._whole and not self._store.faults() and begun_by_this_version(self._store):
            self._store.finish()
