"""What the event page draws, beyond the fields of the API. Times are whole microseconds, which a browser can hold."""

import math

import numpy as np
from msgspec.structs import asdict

from nodes.console.event_fields import describe
from nodes.store.catalog import Methods, Store
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.records import PHASES, Event, Origin
from pipeline.sizes import Size, Spectrum
from pipeline.source.fitting import GRID_BEYOND, log_shape
from pipeline.source.mechanism import LEGIBLE, compression
from pipeline.source.timetable import due_s

OUTLINE_POINTS = 49


def microseconds(time_ns: int) -> int:
    return (int(time_ns) + 500) // 1000


def view_of(store: Store, event: Event) -> dict[str, object]:
    (network, model), origin, size = store.earth(), event.origin, event.size
    automatic = store.automatic(event.id) or event
    falloff = (store.methods or Methods()).spectra.falloff
    return describe(store, event) | {
        "local": network.frame.local,
        "time_us": microseconds(origin.time_ns),
        "depth_fixed": store.depth_fixed,
        "outline_m": outline_m(origin),
        "automatic": {
            "revision": automatic.revision,
            "status": automatic.status,
            "x_m": 1000 * automatic.origin.x_km,
            "y_m": 1000 * automatic.origin.y_km,
        },
        "stations": _stations(origin, network, model),
        "rays": [
            {
                "time_us": microseconds(each.pick.time_ns),
                "place": network.find(each.pick.channel, each.pick.time_ns),
                "compression": compression(each.pick.first_motion, each.incidence_deg)
                * (abs(each.pick.first_motion) >= LEGIBLE),
            }
            for each in origin.arrivals
        ],
        "magnitudes": size.magnitudes if size else (),
        "sources": size and {"P": size.spectra.p, "S": size.spectra.s},
        "spectra": [_spectrum(each, size, falloff) for each in size.spectra.stations] if size else (),
        "mechanisms": size.mechanisms if size else (),
        "mechanism_reason": size.mechanism_reason if size else "the event is not sized yet",
    }


def outline_m(origin: Origin) -> list[list[float]]:
    """East and north offsets around the epicentre's own 68% ellipse: the ellipsoid's shadow, shrunk to that size."""
    shape = origin.ellipsoid
    azimuths, plunges = np.radians(shape.azimuths_deg), np.radians(shape.plunges_deg)
    axes = np.array([np.sin(azimuths), np.cos(azimuths)]) * np.cos(plunges) * shape.semi_axes_km
    if not (np.isfinite(axes).all() and axes.any() and math.isfinite(origin.horizontal_error_km)):
        return [[], []]
    directions, lengths, _ = np.linalg.svd(axes, full_matrices=False)
    turn = np.linspace(0, math.tau, OUTLINE_POINTS)
    semi_axes_m = 1000 * origin.horizontal_error_km * lengths / lengths[0]
    outline: list[list[float]] = (directions * semi_axes_m @ [np.cos(turn), np.sin(turn)]).tolist()
    return outline


def _stations(origin: Origin, network: Network, model: VelocityModel) -> list[dict[str, object]]:
    return [
        {
            "name": each.name,
            "codes": (each.network, each.code),
            "x_m": 1000 * each.x_km,
            "y_m": 1000 * each.y_km,
            "distance_km": math.dist(
                (each.x_km, each.y_km, each.depth_km), (origin.x_km, origin.y_km, origin.depth_km)
            ),
            "due_s": dict(zip(PHASES, times_s, strict=True)),
        }
        for each, times_s in zip(network.stations, due_s(origin, network, model), strict=True)
    ]


def _spectrum(spectrum: Spectrum, size: Size, falloff: float) -> dict[str, object]:
    """With its model over the fitted band. The plateau and t* go with the corner that all stations share."""
    shared = size.spectra.p if spectrum.phase == "P" else size.spectra.s
    if not (spectrum.band_hz and spectrum.plateau_m_s):
        return asdict(spectrum) | {"fit": None}
    hz, (low_hz, high_hz) = np.array(spectrum.frequencies_hz), spectrum.band_hz
    band = (hz >= low_hz) & (hz <= high_hz)
    # Where only a bound on the corner is kept, the model's own is found again from the spectrum.
    known = shared.corner_hz and not shared.corner_bound and [shared.corner_hz.value]
    corners_hz = np.array(known or np.geomspace(low_hz, high_hz * 10**GRID_BEYOND, 60))
    shapes = log_shape(hz[band], corners_hz[:, None], falloff, spectrum.t_star_s or 0.0)
    models = shapes + math.log10(spectrum.plateau_m_s.value)
    best = ((models - np.log10(np.array(spectrum.signal_m_s)[band])) ** 2).sum(axis=1).argmin()
    return asdict(spectrum) | {"fit": (hz[band], 10 ** models[best])}
