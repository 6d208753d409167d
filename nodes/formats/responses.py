"""ObsPy's account of a StationXML response, as a `Response`."""

import math
import re
from functools import lru_cache
from typing import Any

import numpy as np

from pipeline.earth.response import DIGITAL_SHARES, Response, roots
from pipeline.records import Floats

_METRES = {"": 1.0, "C": 1e-2, "M": 1e-3, "U": 1e-6, "N": 1e-9}
_GRAVITY_M_S2 = 9.80665
_ACCELERATIONS = {"G": _GRAVITY_M_S2, "GAL": 1e-2}
_MOTION = re.compile(r"([CMUN]?)M(?:(/S)(2|/S)?)?")
_AGREEMENT = 0.05  # between the stages' gains and the stated sensitivity; evalresp allows the same


def read_response(given: Any, rate_hz: float | None) -> tuple[Response | None, str]:
    """None where it is absent, empty or not of ground motion; and what the user should know, if anything."""
    try:
        return _read(given, rate_hz)
    except (ArithmeticError, AttributeError, TypeError, ValueError):  # ObsPy leaves what a file lacks as None
        return None, "have a response with parts missing, so no ML or Mw"


def _read(given: Any, rate_hz: float | None) -> tuple[Response | None, str]:
    overall: Any
    stages, overall = (given.response_stages, given.instrument_sensitivity) if given else ([], None)
    stated = overall is not None and bool(overall.value)
    if not stated and not any(stage.stage_gain for stage in stages):
        return None, ""
    names = [stages[0].input_units if stages else None, overall.input_units if overall else None]
    units = [unit for name in names if (unit := _motion(name))]
    if not units or (names[0] and not _motion(names[0]) and not stated):
        return None, "have no response to ground motion, so no ML or Mw"
    metres, order = units[0]
    zeros, poles, gain = _analogue(stages)
    if any(type(stage).__name__ in ("ResponseListResponseStage", "PolynomialResponseStage") for stage in stages):
        return None, "have a response given as a list or polynomial, which is not read, so no ML or Mw"
    doubt = "" if stages or order == 2 else "have only a sensitivity, so their response is taken to be flat"
    gain = gain / metres if stages else math.nan
    if stated:
        shape = _shape(zeros, poles, overall.frequency or 0.0) * (2 * math.pi * (overall.frequency or 1.0)) ** (
            order - units[-1][1]
        )
        whole = overall.value / units[-1][0] / shape if 0 < shape < math.inf else math.nan
        if abs(abs(gain / whole) - 1) > _AGREEMENT:
            doubt = "have stage gains that disagree with their sensitivity, which is used"
        gain = whole if math.isfinite(whole) else gain
    if not (math.isfinite(gain) and gain and np.isfinite([*zeros, *poles]).all()):
        return None, "have a response with no usable gain, so no ML or Mw"
    negative = (stated and overall.value < 0) or math.prod(stage.stage_gain or 1 for stage in stages) < 0
    gain = -abs(gain) if negative and not _has_negative_factor(stages) else abs(gain)
    if order == 2:
        zeros.append(0j)
    elif order == 0 and 0j in zeros:
        zeros.remove(0j)
    elif order == 0:
        poles.append(0j)
    return Response(roots(poles), roots(zeros), float(gain), _digital(stages, rate_hz)), doubt


def _has_negative_factor(stages: list[Any]) -> bool:
    """Whether A0 cancels a negative gain. A zero in the right half plane needs a negative A0 to stay upright."""
    flips = 0
    for stage in stages:
        if getattr(stage, "pz_transfer_function_type", "").startswith("LAPLACE"):
            needed = sum(complex(zero).real > 0 for zero in stage.zeros) % 2
            flips += (stage.normalization_factor or 0) < 0 and not needed
    return flips % 2 == 1


def _motion(name: str | None) -> tuple[float, int] | None:
    """The unit in SI, and 0, 1 or 2 for displacement, velocity or acceleration."""
    text = re.sub(r"[\s*^()]", "", (name or "").replace("µ", "u").replace("²", "2").upper())
    text = re.sub(r"SEC(OND)?S?", "S", re.sub(r"MET(ER|RE)S?", "M", text))
    if text in _ACCELERATIONS:
        return _ACCELERATIONS[text], 2
    match = _MOTION.fullmatch(text)
    return (_METRES[match[1]], bool(match[2]) + bool(match[3])) if match else None


def _shape(zeros: list[complex], poles: list[complex], frequency_hz: float) -> float:
    s = 2j * math.pi * frequency_hz
    below = abs(math.prod(s - pole for pole in poles))
    return abs(math.prod(s - zero for zero in zeros)) / below if below else math.inf


def _analogue(stages: list[Any]) -> tuple[list[complex], list[complex], float]:
    """Zeros and poles in rad/s, and the factor that gives each stage its stated gain: files often have A0 wrong."""
    zeros: list[complex] = []
    poles: list[complex] = []
    gain = 1.0
    for stage in stages:
        gain *= stage.stage_gain or math.nan
        kind = getattr(stage, "pz_transfer_function_type", None) or getattr(stage, "cf_transfer_function_type", "")
        if kind.startswith("LAPLACE"):
            own = stage.zeros, stage.poles
        elif kind.startswith("ANALOG"):
            own = np.roots(_floats(stage.numerator)[::-1]), np.roots(_floats(stage.denominator)[::-1])
        else:
            continue
        scale = 2 * math.pi if "HERTZ" in kind else 1.0
        own_zeros, own_poles = ([scale * complex(root) for root in each] for each in own)
        gain /= _shape(own_zeros, own_poles, stage.stage_gain_frequency or 0.0) or math.nan
        zeros, poles = zeros + own_zeros, poles + own_poles
    return zeros, poles, gain


def _floats(values: Any) -> tuple[float, ...]:
    return tuple(map(float, values or ()))


def _digital(stages: list[Any], rate_hz: float | None) -> bytes:
    """The gain of the digital stages, relative to that well inside their pass band."""
    gains = np.ones(len(DIGITAL_SHARES))
    sampled = [stage for stage in stages if stage.decimation_input_sample_rate]
    if sampled:  # the stages know best which rate they were written for
        rate_hz = sampled[-1].decimation_input_sample_rate / (sampled[-1].decimation_factor or 1)
    for stage in sampled:
        above, below = _coefficients(stage)
        ratio = float(rate_hz / stage.decimation_input_sample_rate)
        gains = gains * _polynomial(above, ratio) / _polynomial(below, ratio)
    with np.errstate(all="ignore"):
        table = (gains / np.interp(0.02, DIGITAL_SHARES, gains)).astype("<f2")
    return table.tobytes() if np.isfinite(table).all() and (table != 1).any() else b""


def _coefficients(stage: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
    if hasattr(stage, "symmetry"):
        half = _floats(stage.coefficients)
        return half + {"EVEN": half[::-1], "ODD": half[-2::-1]}.get(stage.symmetry, ()), ()
    if getattr(stage, "cf_transfer_function_type", "") == "DIGITAL":
        return _floats(stage.numerator), _floats(stage.denominator)
    if getattr(stage, "pz_transfer_function_type", "").startswith("DIGITAL"):
        above, below = (np.atleast_1d(np.poly(list(map(complex, each)))).real for each in (stage.zeros, stage.poles))
        return tuple(above.tolist()), tuple(below.tolist())
    return (), ()


@lru_cache(maxsize=256)
def _polynomial(coefficients: tuple[float, ...], ratio: float) -> Floats:
    turns = np.outer(DIGITAL_SHARES * ratio, np.arange(len(coefficients) or 1))
    return np.asarray(np.abs((np.exp(-2j * np.pi * turns) * (coefficients or (1.0,))).sum(axis=1)))
