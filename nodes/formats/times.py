"""Texts and dates, to and from integer nanoseconds. A float of seconds since 1970 would lose a quarter microsecond."""

import re
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

from pipeline.time_units import END_OF_TIME_NS, NS_PER_S

DAY_NS = 86_400 * NS_PER_S
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ISO_8601 = re.compile(
    r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d):([0-5]\d|60)(?:\.(\d*))? ?(Z|[+-]\d\d(?::?\d\d)?)?", re.IGNORECASE | re.ASCII
)


def parse_time_ns(text: str) -> int:
    """ISO 8601, in UTC unless it names an offset. Raises ValueError."""
    match = _ISO_8601.fullmatch(text)
    if match is None:
        raise ValueError(text)
    day, minute, second, fraction, zone = match.groups("")
    time_ns = (_minute_s(day, minute, zone) + int(second)) * NS_PER_S + int(fraction[:9].ljust(9, "0"))
    if abs(time_ns) >= END_OF_TIME_NS:
        raise ValueError(text)
    return time_ns


def parse_typed_ns(text: str) -> int:
    """As people type a bound: the seconds, or the whole time of day, may be left off. Raises ValueError."""
    text = re.sub(r"^(\d{4}-\d\d-\d\d)Z?$", r"\1T00:00", text)
    return parse_time_ns(re.sub(r"^(.{10}[T ]\d\d:\d\d)(?!:)", r"\1:00", text))


@lru_cache(maxsize=64)  # neighbouring rows of a table share their minute
def _minute_s(day: str, minute: str, zone: str) -> int:
    return (datetime.fromisoformat(f"{day}T{minute}{zone.upper() or 'Z'}") - _EPOCH) // timedelta(seconds=1)


def midnight_ns(day: date) -> int:
    """The start of a day, in UTC."""
    return (day.toordinal() - _EPOCH.toordinal()) * DAY_NS


def moment(time_ns: int) -> datetime:
    """To the nearest microsecond. Rounding comes first, so that no second reads 60."""
    return _EPOCH + timedelta(microseconds=(time_ns + 500) // 1000)


def time_name(time_ns: int) -> str:
    """The millisecond that it falls in, fit for an id or a folder, as in 20190302-041530-123."""
    began = _EPOCH + timedelta(milliseconds=time_ns // 1_000_000)
    return f"{began:%Y%m%d-%H%M%S}-{began.microsecond // 1000:03d}"


def format_time(time_ns: int) -> str:
    """ISO 8601 UTC, to the nearest microsecond."""
    whole_s, microseconds = divmod((int(time_ns) + 500) // 1000, 1_000_000)
    return f"{_second(whole_s)}.{microseconds:06d}Z"


@lru_cache(maxsize=256)
def _second(whole_s: int) -> str:
    return (_EPOCH + timedelta(seconds=whole_s)).isoformat().removesuffix("+00:00")
