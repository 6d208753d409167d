"""The rarer formats, which ObsPy decodes once their first bytes have told us which they are.

It does so in a process of its own, with limits on memory and time, since its readers believe what headers state.
"""

import atexit
import os
import re
import shutil
import struct
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import msgspec
import numpy as np
from msgspec import Struct

from nodes.formats.gzipped import Inflated
from nodes.formats.headed import Unusable, channel_code, checked, code, rate_of, warn_undated
from nodes.formats.pieces import Chunk, Parts, Stretch, Warn
from pipeline.records import ChannelId

LARGEST_BYTES = 1 << 27  # such a file is decoded whole
MEMORY_BYTES = 1 << 30
LEAST_TIME_S, BYTES_PER_S = 10, 1 << 19  # of processor time: the slowest reader, of text, is several times as fast


class Request(Struct):
    path: bytes
    format: str
    samples: bool


class Trace(Struct):
    codes: tuple[str, str, str, str]
    start_ns: int
    rate_hz: float
    count: int
    dtype: str
    content: bytes


class Answer(Struct):
    traces: list[Trace] = []
    remark: str = ""
    """The first warning; or the error, if there are no traces."""


def _begins(pattern: bytes) -> Callable[[bytes], object]:
    return re.compile(pattern, re.DOTALL).match


def _segy(head: bytes) -> bool:
    """A known sample format, and a first trace with the interval that the file states."""
    kind = head[3224:3226]
    known = any(int.from_bytes(kind, order) in (1, 2, 3, 5) for order in ("big", "little"))
    return known and len(head) > 3840 and head[0] in b"C\xc3 @\0" and b"\0\0" != head[3216:3218] == head[3716:3718]


def _win(head: bytes) -> bool:
    """Two blocks, each with its size and a time in decimal digits, of one day."""
    size = int.from_bytes(head[:4], "big")
    times = [head[place + 4 : place + 10].hex() for place in (0, size)]
    valid = all(re.fullmatch(r"\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])[0-2]\d[0-5]\d[0-6]\d", each) for each in times)
    return valid and size >= 18 and times[0][:6] == times[1][:6] and times[0] < times[1]


def _gcf(head: bytes) -> bool:
    """A block whose differences add up to the last sample that it states. Blocks of status text may come first."""
    for place in range(0, len(head) - 1023, 1024):
        rate, packing, words = head[place + 13], head[place + 14] & 7, head[place + 15]
        if rate:
            if packing not in (1, 2, 4) or not 0 < words <= 250:
                return False
            first, last = (struct.unpack_from(">i", head, place + at)[0] for at in (16, 20 + 4 * words))
            steps = np.frombuffer(head, f">i{4 // packing}", words * packing, place + 20)
            return bool(steps[0] == 0 and (steps.any() or first) and first + int(steps.sum()) == last)
    return False


SIGNS: dict[str, Callable[[bytes], object]] = {  # by ObsPy's names
    "GSE2": re.compile(rb"^WID2 \d{4}/", re.MULTILINE).search,
    "GSE1": _begins(rb"WID1 |XW01"),
    "SEISAN": _begins(rb"KP.{80}P|(P\0\0\0|\0\0\0P|P\0{7}|\0{7}P).{80}\1"),
    "REFTEK130": _begins(rb"((AD|CD|DS|DT|EH|ET|FD|OM|SC|SH)[\0-\x99]{2}..[\0-\x36].{1017}){2}"),
    "KINEMETRICS_EVT": _begins(rb"K[\0\1].{14}KMI"),
    "SLIST": _begins(rb"TIMESERIES [^\n]*SLIST"),
    "TSPAIR": _begins(rb"TIMESERIES [^\n]*TSPAIR"),
    "SH_ASC": _begins(rb"DELTA: [^\n]*\nLENGTH: "),
    "Q": _begins(rb"43981 "),
    "AH": _begins(rb"\0\0\0\x06.{8}\0\0\0\x06.{8}\0\0\0\x08|\0\0\x04\x4c.{4}\0\0\0"),
    "Y": _begins(rb"[IM]\x1f\0\0"),
    "KNET": _begins(rb"Origin Time +\d{4}/[^\n]*\nLat\."),
    "PDAS": _begins(rb"DATASET [^\n]*\nFILE_TYPE "),
    "RG16": _begins(rb"..\x80\x58.{12}\x20.{25}\x01\x06"),
    "SEGY": _segy,
    "WIN": _win,
    "GCF": _gcf,
}


class _Decoder:
    """The other process. It is started when first needed and after a file has ended it, and ends with this one."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def ask(self, request: Request) -> Answer:
        with self._lock:
            if self._process and self._process.poll() is not None:
                self.stop()
            process = self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-m", "nodes.formats.foreign_decoder"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each thread would take of the memory allowed
                start_new_session=True,  # Ctrl-C is for this process to act on
            )
            assert process.stdin
            assert process.stdout
            answer = None
            try:
                with suppress(BrokenPipeError, msgspec.DecodeError):
                    process.stdin.write(msgspec.json.encode(request) + b"\n")
                    process.stdin.flush()
                    size = int.from_bytes(process.stdout.read(8), "big")
                    answer = msgspec.msgpack.decode(process.stdout.read(size), type=Answer)
            finally:
                if answer is None:
                    self.stop()
            return answer or Answer(remark="its reader crashed, or took too long")

    def stop(self) -> None:
        if process := self._process:
            self._process = None
            with suppress(BrokenPipeError), process:
                process.kill()


_decoder = _Decoder()
atexit.register(_decoder.stop)
os.register_at_fork(after_in_child=_decoder.forget)


def _read(path: Path, name: str, samples: bool) -> Answer:
    with path.open("rb") as file:
        if file.seek(0, os.SEEK_END) > LARGEST_BYTES:
            raise Unusable(f"it is a {name} file of over {LARGEST_BYTES >> 20} MiB")
        if isinstance(path, Inflated):
            with tempfile.NamedTemporaryFile() as copy:
                file.seek(0)
                shutil.copyfileobj(file, copy)
                copy.flush()
                return _read(Path(copy.name), name, samples)
    answer = _decoder.ask(Request(os.fsencode(path.absolute()), name, samples))
    if not answer.traces:
        raise Unusable(f"it begins as {name} does, but gives no samples: {answer.remark or 'it has no traces'}")
    return answer


def _stretches(traces: list[Trace]) -> Iterator[Stretch]:
    """Traces that begin together are never one channel: those without a station, or of one name, are numbered."""
    seen: Counter[tuple[object, int]] = Counter()
    for trace in traces:
        seen[trace.codes, trace.start_ns] += 1
        number = seen[trace.codes, trace.start_ns]
        network, station, location, channel = map(code, trace.codes)
        if not station:
            station = str(number)
        elif number > 1:
            location += f"{number:02}"
        rate_hz = rate_of(1 / trace.rate_hz if trace.rate_hz else 0.0)
        codes = ChannelId(network[:8], station, location[-8:], channel_code(channel)[-8:])
        yield checked(Stretch(codes, trace.start_ns, rate_hz, trace.count))


class _Whole(Struct, frozen=True):
    path: Path
    name: str
    stretches: tuple[Stretch, ...]

    def decode(self, warn: Warn) -> list[Parts]:
        try:
            traces = _read(self.path, self.name, samples=True).traces
            if tuple(_stretches(traces)) == self.stretches:
                return [[(0, np.frombuffer(trace.content, trace.dtype))] for trace in traces]
            cause = "it has changed since it was opened"
        except (OSError, Unusable) as error:
            cause = str(getattr(error, "strerror", error))
        warn(f"{self.path} lost", f"{self.path}: left out, as it cannot be read: {cause}")
        return [[] for _ in self.stretches]


def index(name: str, path: Path, warn: Warn) -> Iterator[Chunk]:
    answer = _read(path, name, samples=False)
    stretches = tuple(_stretches(answer.traces))
    if answer.remark:
        warn(answer.remark, f"{path}: ObsPy remarks: {answer.remark}")
    if any(stretch.start_ns == 0 for stretch in stretches):
        warn_undated(path, warn)
    yield _Whole(path, name, stretches)
