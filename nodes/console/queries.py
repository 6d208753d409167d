"""The parameters that choose events. The JSON API and the FDSN service share those of the FDSN specification."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, get_args

from starlette.requests import Request

from nodes.console.answers import Refused
from nodes.formats.times import parse_typed_ns
from nodes.store.selection import Order, Selection
from pipeline.records import END_OF_TIME_NS

_LONGEST_QUOTED = 60


class Kind(NamedTuple):
    schema_type: str
    words: str
    convert: Callable[[str], object]
    """Raises ValueError."""
    options: tuple[str, ...] = ()


class Parameter(NamedTuple):
    name: str
    kind: Kind
    help: str
    field: str = ""
    """Of the `Selection`, where the value goes there as it is."""
    alias: str = ""


def number(low: float = -math.inf, high: float = math.inf, divisor: float = 1) -> Kind:
    def convert(text: str) -> float:
        if not (math.isfinite(value := float(text)) and low <= value <= high):
            raise ValueError(text)
        return value / divisor

    return Kind("double", f"a number from {low:g} to {high:g}" if math.isfinite(high) else "a number", convert)


def whole(low: int, high: int | None = None) -> Kind:
    def convert(text: str) -> int:
        if (value := int(text)) < low or (high is not None and value > high):
            raise ValueError(text)
        return value

    return Kind("int", f"a whole number from {low}" + (f" to {high}" if high else " up"), convert)


def one_of(options: Sequence[str]) -> Kind:
    return Kind("string", f"one of {', '.join(options)}", lambda text: options[options.index(text)], tuple(options))


def some_of(options: Sequence[str]) -> Kind:
    def convert(text: str) -> tuple[str, ...]:
        return tuple({options[options.index(each.strip())] for each in text.split(",")})

    return Kind("string", f"one or more of {', '.join(options)}, with commas between", convert)


def _time_ns(text: str) -> int:
    text = re.sub(r"(T[\d:.]+) (?=\d\d)", r"\1+", text)  # a bare + in a URL arrives as a space
    if re.match(r"\d{4}-", text) and not 1678 <= (year := int(text[:4])) <= 2261:
        parse_typed_ns(f"2000{text[4:]}")  # clients write the years 1 and 9999 for "no bound"
        return END_OF_TIME_NS if year > 2000 else -END_OF_TIME_NS
    return parse_typed_ns(text)


TIME = Kind("dateTime", "a time such as 2024-05-31 or 2024-05-31T12:00:00.5", _time_ns)
TEXT = Kind("string", "text", str)
BOOLEAN = Kind("boolean", "true or false", lambda text: bool(("false", "true").index(text.lower())))
_LATITUDE, _LONGITUDE, _ARC = number(-90, 90), number(-360, 360), number(0, 180)

FILTERS = (
    Parameter("starttime", TIME, "On or after this origin time, UTC.", "start_ns", "start"),
    Parameter("endtime", TIME, "On or before this origin time, UTC.", "end_ns", "end"),
    Parameter("minlatitude", _LATITUDE, "The box's south side.", "min_latitude", "minlat"),
    Parameter("maxlatitude", _LATITUDE, "The box's north side.", "max_latitude", "maxlat"),
    Parameter("minlongitude", _LONGITUDE, "The box's west side; it may cross 180.", "min_longitude", "minlon"),
    Parameter("maxlongitude", _LONGITUDE, "The box's east side.", "max_longitude", "maxlon"),
    Parameter("latitude", _LATITUDE, "Of the circle's centre.", "latitude", "lat"),
    Parameter("longitude", _LONGITUDE, "Of the circle's centre.", "longitude", "lon"),
    Parameter("minradius", _ARC, "Least degrees from that centre.", "min_radius_deg"),
    Parameter("maxradius", _ARC, "Most degrees from that centre.", "max_radius_deg"),
    Parameter("mindepth", number(), "Least km below sea level.", "min_depth_km"),
    Parameter("maxdepth", number(), "Most km below sea level.", "max_depth_km"),
    Parameter("minmagnitude", number(), "Least magnitude.", "min_magnitude", "minmag"),
    Parameter("maxmagnitude", number(), "Greatest magnitude.", "max_magnitude", "maxmag"),
    Parameter("magnitudetype", TEXT, "ML, Md or Mw; else the preferred one counts.", "magnitude_type", "magtype"),
    Parameter("updatedafter", TIME, "Stored or revised after this time, UTC.", "updated_after_ns"),
    Parameter("orderby", one_of(get_args(Order)), "The latest or largest first, or with -asc last.", "order"),
)
_BOUNDED = ("latitude", "radius", "depth", "magnitude", "x", "y")
_RANGES = (("starttime", "endtime"), *((f"min{each}", f"max{each}") for each in _BOUNDED))


def read_query(request: Request, parameters: Iterable[Parameter]) -> dict[str, Any]:
    """The values by their long names. Nothing is passed over: a misspelt filter would give the wrong events."""
    known = {name: each for each in parameters for name in (each.name, each.alias) if name}
    values: dict[str, Any] = {}
    for name, text in request.query_params.multi_items():
        if (parameter := known.get(name)) is None:
            raise Refused(400, f"there is no parameter {name[:_LONGEST_QUOTED]!r}")
        if parameter.name in values:
            raise Refused(400, f"{parameter.name} is given twice")
        try:
            values[parameter.name] = parameter.kind.convert(text)
        except (ValueError, OverflowError):
            raise Refused(400, f"{name} must be {parameter.kind.words}, not {text[:_LONGEST_QUOTED]!r}") from None
    for low, high in _RANGES:
        if values.get(low, -math.inf) > values.get(high, math.inf):
            raise Refused(400, f"{low} is beyond {high}")
    return values


def selection_of(values: dict[str, Any], parameters: Iterable[Parameter], **defaults: Any) -> Selection:
    given = {each.field: values[each.name] for each in parameters if each.field and each.name in values}
    if given.get("magnitude_type", "").lower() == "preferred":
        del given["magnitude_type"]
    return Selection(**{"order": "time", **defaults, **given})
