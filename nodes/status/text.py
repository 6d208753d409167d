"""A status for the terminal: trouble first, and what is sound in few words."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

from nodes.listing import listing
from nodes.status.records import BossStatus, ChannelStatus, NodeStatus, Snapshot
from nodes.terminal import clock, counted, printable, size, span
from pipeline.records import END_OF_TIME_NS

MOST_ROWS = 24
"""Of channels in trouble, unless all are asked for."""


def lines(snapshot: Snapshot, all_channels: bool = False) -> list[str]:
    """Whatever a node has put into it, each is one line with no control character."""
    blocks = [_troubles(snapshot)]
    if snapshot.boss:
        blocks.append(_boss(snapshot.boss))
    blocks += [_nodes(snapshot.nodes), _channels(snapshot, all_channels)]
    return [printable(line) for block in map(list, blocks) if block for line in ("", *block)][1:]


def _troubles(snapshot: Snapshot) -> Iterator[str]:
    for each in snapshot.troubles:
        yield f"{'DOWN' if each.kind == 'down' else 'TROUBLE' if snapshot.running else 'WAS'}: {each.text}"
    if not snapshot.troubles:
        yield "OK: no trouble"
    if not snapshot.running and snapshot.taken_ns is not None:
        yield "All below is as it was then."


def _boss(boss: BossStatus) -> Iterator[str]:
    reach = "nothing catalogued yet"
    if boss.catalogued_ns is not None:
        reach = (
            "all catalogued" if boss.catalogued_ns == END_OF_TIME_NS else f"catalogued to {clock(boss.catalogued_ns)}"
        )
    yield f"Boss: up {span(boss.uptime_s)}, {reach}, {_cell(boss.free_bytes, size)} of disk free"
    yield f"  events: {_counts(boss.events)}"
    late, failed = counted(boss.late_windows, "late window"), counted(boss.faults, "part")
    yield f"  {counted(boss.reports, 'report')} taken, {late} to revise, {failed} failed"
    for label, counts in (("messages dropped", boss.dropped), ("waveforms", boss.waveforms.counts)):
        if counts:
            yield f"  {label}: {_counts(counts)}"


def _nodes(nodes: Sequence[NodeStatus]) -> Iterator[str]:
    rows, notes = [], []
    for node in sorted(nodes, key=lambda each: each.state in ("working", "finished")):
        row = [node.name, _state(node.state), _cell(node.heard_s, span), _cell(node.lag_s, span)]
        details = {"reports rejected": node.rejected}
        if own := node.vitals:
            fill = f"{own.spool_bytes / (own.spool_capacity_bytes or 1):.0%}"
            row += [span(own.uptime_s), f"{own.spool_batches:,}", fill, f"{own.lost_reports:,}", f"{own.faults:,}"]
            row.append(_cell(own.free_bytes, size))
            details |= {f"live source {number}": each.counts for number, each in enumerate(own.sources, 1)}
            details |= {"waveforms": own.waveforms.counts, "messages dropped": own.dropped}
        rows.append(row)
        notes += [f"  {node.name}, {label}: {_counts(counts)}" for label, counts in details.items() if counts]
    yield from _table(
        ["Node", "state", "heard", "lag", "up", "spooled", "fill", "lost", "faults", "disk free"], rows, 2
    )
    yield from notes


def _channels(snapshot: Snapshot, every: bool) -> Iterator[str]:
    if snapshot.channels:
        yield f"Channels: {_counts(Counter(each.state for each in snapshot.channels))}"
    if absent := [station for node in snapshot.nodes for station in node.absent]:
        yield f"No data yet from: {listing(absent, len(absent) if every else MOST_ROWS)}"
    ordered = sorted(snapshot.channels, key=lambda each: (each.state == "live", each.state == "unknown"))
    shown = ordered if every else [each for each in ordered if each.state not in ("live", "unknown")]
    header = ["Channel", "node", "state", "lag", "record", "backlog", "gaps", "available", "noise", "clipped", "steps"]
    yield from _table([*header, "dropped"], list(map(_row, shown if every else shown[:MOST_ROWS])), 3)
    if not every and len(shown) > MOST_ROWS:
        yield f"and {len(shown) - MOST_ROWS:,} more; --channels shows all"


def _row(channel: ChannelStatus) -> list[str]:
    return [
        channel.channel,
        channel.node,
        _state(channel.state),
        *(_cell(each, span) for each in (channel.lag_s, channel.record_s, channel.backlog_s)),
        f"{channel.gaps:,}",
        _cell(channel.availability, "{:.1%}".format),
        _cell(channel.noise_counts, "{:.3g}".format),
        _cell(channel.clipped_share, "{:.0%}".format),
        f"{channel.clock_steps:,}",
        f"{channel.dropped_samples:,}",
    ]


def _state(state: str) -> str:
    return state if state in ("live", "working", "finished", "unknown") else state.upper()


def _cell(value: float | None, show: Callable[[float], str]) -> str:
    return "-" if value is None else show(value)


def _counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items())


def _table(header: list[str], rows: list[list[str]], words: int) -> Iterator[str]:
    """The first columns are words, and the rest numbers."""
    if rows:
        cells = [[*map(printable, row), *["-"] * (len(header) - len(row))] for row in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        for row in cells:
            yield "  ".join(cell.ljust(widths[i]) if i < words else cell.rjust(widths[i]) for i, cell in enumerate(row))
