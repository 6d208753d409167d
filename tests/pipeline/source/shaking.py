"""Ground motion of known size, recorded through an instrument and summarised as a worker would."""

import numpy as np

from pipeline.earth.frame import Frame
from pipeline.earth.model import VelocityModel
from pipeline.earth.response import Response
from pipeline.earth.stations import Network, Station
from pipeline.picking.conditioning import Conditioner
from pipeline.records import END_OF_TIME_NS, Arrival, ChannelId, Ellipsoid, Origin, Packet, Pick
from pipeline.source.observations import Observations

START_NS, RATE_HZ, LENGTH_S = 1_600_000_000_123_000_000, 100.0, 200
TIME_S = np.arange(int(LENGTH_S * RATE_HZ)) / RATE_HZ
GEOPHONE = Response.geophone(0.5, 0.7, 1e9)
BROADBAND = Response.geophone(120, 0.707, 1e9)
ACCELEROMETER = Response((), ((0.0, 0.0),), 4e7)
MODEL = VelocityModel()
VP, VS = (float(MODEL.velocity_km_s(phase, 0.0)) for phase in "PS")


def ns(time_s):
    return START_NS + round(time_s * 1e9)


def channel(code="HHN", station="A"):
    return ChannelId("XX", station, "", code)


def record(trace_nm, response, rate_hz=RATE_HZ):
    """The counts of the ground motion that draws this trace on a Wood-Anderson of gain 1."""
    hz = np.fft.rfftfreq(len(trace_nm), 1 / rate_hz)[1:]
    s, natural = 2j * np.pi * hz, 2 * np.pi / 0.8
    ground_m = np.fft.rfft(trace_nm)[1:] * 1e-9 * (s**2 + 1.4 * natural * s + natural**2) / s**2
    return np.fft.irfft(np.append(0, ground_m * s * response.at(hz) * (hz > 0.1)), len(trace_nm))


def quake(origin_s, km, counts, seed=0, decay_s=10.0):
    """A P, an S five times as large, and a coda that falls as exp(−t / decay) / t."""
    lapse_s, s_s = np.maximum(TIME_S - origin_s, 1e-3), km / VS
    coda = np.exp(-(lapse_s - s_s) / decay_s) * s_s / lapse_s
    envelope = np.where(lapse_s < km / VP, 0, np.where(lapse_s < s_s, 0.2, coda))
    hz = np.fft.rfftfreq(len(TIME_S), 1 / RATE_HZ)
    carrier = np.fft.irfft(np.fft.rfft(noise(1, seed + 100)) * ((hz > 3) & (hz < 14)))
    return counts * envelope * carrier / carrier.std()


def noise(counts, seed=1):
    return np.random.default_rng(seed).normal(0, counts, len(TIME_S))


def summarise(name, counts, calibrations, gap_s=None, size=5000, rate_hz=RATE_HZ):
    conditioner, summaries = Conditioner(name, calibrations), []
    cuts = [0, *(round(each * rate_hz) for each in gap_s or ()), len(counts)]
    for first, stop in zip(cuts[::2], cuts[1::2], strict=True):
        for at in range(first, stop, size):
            summaries += conditioner.feed(Packet(name, ns(at / rate_hz), rate_hz, counts[at : min(at + size, stop)]))[1]
    return summaries + conditioner.advance(END_OF_TIME_NS)[1]


def origin(time_s, km, stations):
    picks = [Pick(channel("HHZ", code), "P", ns(time_s + km / VP)) for code in stations]
    return Origin(
        time_ns=ns(time_s),
        **dict.fromkeys(("latitude", "longitude", "depth_km", "x_km", "y_km", "rms_s", "time_error_s"), 0.0),
        **dict.fromkeys(("horizontal_error_km", "depth_error_km", "gap_deg", "secondary_gap_deg", "nearest_km"), 0.0),
        ellipsoid=Ellipsoid((0, 0, 0), (0, 0, 0), (0, 0, 0)),
        depth_resolved=True,
        grade="A",
        arrivals=tuple(Arrival(pick, 0.0, 1.0, km, 90.0, 90.0) for pick in picks),
    )


def observe(traces, response=GEOPHONE, km=10.0, origin_s=60.0, others_s=(), gap_s=None):
    """Every station stands at the same distance. `traces` are counts by channel."""
    codes = sorted({name.station for name in traces})
    network = Network(Frame(), tuple(Station("XX", code, km, 0, 0, response=response) for code in codes))
    return Observations(
        origin=origin(origin_s, km, codes),
        others=[origin(each, km, codes) for each in others_s],
        network=network,
        model=MODEL,
        start_ns=ns(0),
        end_ns=ns(LENGTH_S),
        summaries={name: summarise(name, each, network.calibrations(name), gap_s) for name, each in traces.items()},
        measurements={},
    )
