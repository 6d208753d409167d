"""Where an archive is cut, and how far each chunk must look beyond its ends."""

import math
from collections.abc import Iterator

from nodes.cluster.chunk import Brief, Chunk
from nodes.pickers import picker_factory
from nodes.sources.files import Files
from pipeline.picking.bands import has_band
from pipeline.picking.memory import likely_memory_ns
from pipeline.processor import Processor
from pipeline.records import NS_PER_S

AHEAD_WINDOWS = 3
"""An event is sized once the window after its own is final, and that one has a margin."""
MOST_SAMPLES = 3e8
"""In a chunk, over all channels. Its reports are then some 100 MB."""
LEAST_SHARE = 0.25
"""Of the overlap. A shorter chunk would be done hardly sooner."""


class Plan:
    def __init__(self, brief: Brief, files: Files) -> None:
        self._files, picker = files, brief.topology.picker
        # Built for two numbers, but so each method alone states its memory, and bad settings fail before any chunk.
        processor = Processor(brief.network, brief.model, brief.topology)
        make_picker, calibrations = picker_factory(picker), dict(brief.setup.calibrations)
        kinds = {(rate_hz, calibrations.get(channel, ())) for channel, rate_hz in files.channels.items()}
        workers_ns = max(likely_memory_ns(make_picker, hz, own) for hz, own in kinds if has_band(picker, hz))
        self._window_ns = processor.window_ns
        self.before_ns = processor.memory_ns + workers_ns
        self.after_ns = AHEAD_WINDOWS * self._window_ns + workers_ns

    def length_ns(self, workers: int, asked_s: float | None) -> int:
        """Whole windows: one chunk for each worker, unless that would be too long or not worth its overlap."""
        assert self._files.span_ns
        first_ns, last_ns = self._files.span_ns
        overlap_ns = self.before_ns + self.after_ns
        most_ns = max(overlap_ns, MOST_SAMPLES / sum(self._files.channels.values()) * NS_PER_S)
        even_ns = (last_ns - first_ns + 3 * self._window_ns) / workers
        wanted_ns = asked_s * NS_PER_S if asked_s else min(max(even_ns, LEAST_SHARE * overlap_ns), most_ns)
        return math.ceil(min(wanted_ns, workers * even_ns) / self._window_ns) * self._window_ns

    def chunks(self, from_ns: int, length_ns: int) -> Iterator[Chunk]:
        """Time that no file covers gets none."""
        # A report can be dated a little outside its samples, so each file counts for a window more at either end.
        for first_ns, last_ns in self._files.spans_ns:
            from_ns = max(from_ns, (first_ns // self._window_ns - 1) * self._window_ns)
            while from_ns < last_ns + self._window_ns:
                read_ns = from_ns - self.before_ns, from_ns + length_ns + self.after_ns
                sizes = {str(path.resolve()): path.stat().st_size for path in self._files.meeting(*read_ns)}
                yield Chunk(from_ns, from_ns + length_ns, read_ns, sizes)
                from_ns += length_ns
