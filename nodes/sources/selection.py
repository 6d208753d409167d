"""Which channels a source takes."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from pipeline.records import ChannelId

# SEED 2.4, appendix A. Bands: administrative and opaque. Instruments: tiltmeter, creepmeter, calibration input,
# pressure, test point, magnetometer, humidity, temperature, mass position, water current, electric potential,
# rainfall, tide, bolometer, wind.
_OTHER_BANDS = "AO"
_OTHER_INSTRUMENTS = "ABCDEFIKMOQRTUW"
_BANDS = "FGDCESHBMLVURPTQ"
_HOUSEKEEPING = ("LOG", "SOH", "ACE", "OCF")


def glob_parts(glob: str) -> list[str]:
    """In capitals, with `--` as the empty location."""
    return ["" if part == "--" else part for part in glob.upper().split(".")]


def selected(channel: ChannelId, globs: Sequence[str]) -> bool:
    """Whether any NET.STA.LOC.CHA glob matches. Parts left off the end match all; `--` is the empty location."""
    codes = (channel.network, channel.station, channel.location, channel.channel)
    for glob in globs:
        parts = glob_parts(glob)
        by_part = len(parts) <= len(codes) and all(map(fnmatchcase, map(str.upper, codes), parts))
        if by_part or fnmatchcase(str(channel).upper(), glob.upper()):
            return True
    return False


def seismic(channel: ChannelId) -> bool:
    """False where a SEED code says that it records no ground motion. Codes of other shapes get the benefit of doubt."""
    code = channel.channel.upper()
    if len(code) != 3:
        return True
    if code in _HOUSEKEEPING or (code[0] in _OTHER_BANDS and code[2] not in "ZNEXY123"):
        return False
    if code[1:] in ("BZ", "BN", "BE"):  # older networks' "broadband"
        return True
    return not (code[0] in _BANDS and code[1] in _OTHER_INSTRUMENTS)
