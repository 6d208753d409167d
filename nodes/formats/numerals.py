"""Numbers as people and spreadsheets write them."""

import re

MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "n.a.", "<na>", "null", "none", "missing", "unknown"))
MISSING |= {"-", "--", "\N{EN DASH}", "\N{EM DASH}", "?", "\\n"}
HEMISPHERES = {"latitude": "NS", "longitude": "EW"}
EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""1,234 and 1.234 are each a little over one in some countries and over a thousand in others."""

_PLAIN = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}\N{FULLWIDTH HYPHEN-MINUS}", "-")
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    | dict.fromkeys("\N{RIGHT SINGLE QUOTATION MARK}\N{PRIME}", "'")
    | {"\N{FULLWIDTH FULL STOP}": ".", "\N{DOUBLE PRIME}": '"', "\N{MASCULINE ORDINAL INDICATOR}": "°"}
)
_DECIMAL = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([ ',.])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d*)?")
_PART = r"(\d{1,3}(?:[.,]\d+)?)"
_ANGLE = re.compile(rf"""([-NSEW]?) ?{_PART}(?: ?°(?: ?{_PART} ?'(?: ?{_PART} ?(?:"|''))?)?)? ?([NSEW]?)""")


def plain(text: str) -> str:
    """With ASCII for typographic signs and spaces."""
    return text if text.isascii() else text.translate(_PLAIN)


def parse_number(text: str) -> float:
    """A single comma or point is the decimal mark, so the caller settles EITHER first. Raises ValueError."""
    if _DECIMAL.fullmatch(text):
        return float(text.replace(",", "."))
    if match := _GROUPED.fullmatch(text):
        return float(match[1].replace(match[2], "") + (match[3] or "").replace(",", "."))
    raise ValueError(text)


def decimal_mark(text: str) -> str:
    """The mark that this number proves, or nothing."""
    if match := _GROUPED.fullmatch(text):
        return (match[3] or "")[:1]
    return "" if not _DECIMAL.fullmatch(text) else "," if "," in text else "." if "." in text else ""


def parse_angle(text: str, hemispheres: str) -> float:
    """21.3 W or 21°18'00"W, with `hemispheres` as NS or EW. Raises ValueError."""
    if match := _ANGLE.fullmatch(text.upper()):
        side = match[1] + match[5]
        degrees, minutes, seconds = (parse_number(each or "0") for each in match.group(2, 3, 4))
        if side in ("", "-", *hemispheres) and max(minutes, seconds) < 60:
            return (degrees + minutes / 60 + seconds / 3600) * (-1 if side in ("-", "S", "W") else 1)
    raise ValueError(text)
