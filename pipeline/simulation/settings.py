"""What a user can set about a simulated survey. What is left unset follows from the aperture and the sample rate."""

from datetime import UTC, datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

# The upper bounds refuse infinity, and the lower ones NaN.
Positive = Annotated[float, Meta(gt=0, le=1e15)]
Amount = Annotated[float, Meta(ge=0, le=1e9)]
Count = Annotated[int, Meta(ge=0)]
Magnitude = Annotated[float, Meta(ge=-12, le=7)]
Km = Annotated[float, Meta(ge=-2000, le=2000)]


class FaultSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    spikes_per_hour: Annotated[Amount, Meta(description="Spikes on one channel, for each station.")] = 0.0
    telemetry_per_hour: Annotated[Amount, Meta(description="Spikes on most stations at once.")] = 0.0
    bursts_per_hour: Annotated[Amount, Meta(description="Traffic and the like, for each station.")] = 0.0
    calibrations_per_hour: Annotated[Amount, Meta(description="Calibration pulses, for each station.")] = 0.0
    distant_per_hour: Annotated[Amount, Meta(description="Plane waves of distant earthquakes.")] = 0.0
    gaps_per_hour: Annotated[Amount, Meta(description="Dropouts of 20 to 2,000 samples, for each station.")] = 0.0
    dead_channels: Annotated[Count, Meta(description="Channels that record no ground motion.")] = 0
    reversed_stations: Annotated[Count, Meta(description="Wired backwards, unknown to the station file.")] = 0
    delay_s: Annotated[Amount, Meta(description="Spread of station P delays, unknown to the station file.")] = 0.0
    clip_counts: Annotated[int, Meta(gt=0, lt=2**28, description="The digitiser's full scale.")] = 2**23 - 1


class SimulatorSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    seed: Annotated[Count, Meta(description="The same seed and settings give the same samples.")] = 0
    start: Annotated[datetime, Meta(description="Time of the first sample.")] = datetime(2025, 1, 1, tzinfo=UTC)
    duration_s: Annotated[Positive | None, Meta(description="Length of the record; 60,000 samples if unset.")] = None
    rate_hz: Annotated[Positive | None, Meta(description="Sample rate; 100, or more in a small network.")] = None

    layout: Annotated[
        Literal["surface", "volume"], Meta(description="Sensors on the ground, or inside rock and round the sources.")
    ] = "surface"
    stations: Annotated[int, Meta(ge=1, le=9999, description="How many, without a station file.")] = 12
    aperture_km: Annotated[float, Meta(ge=1e-4, le=2000, description="Width, without a station file.")] = 10.0
    boreholes: Annotated[Count | None, Meta(description="Buried stations of a surface layout; one in eight.")] = None
    vertical_only: Annotated[Count, Meta(description="Stations with no horizontal components.")] = 0

    events_per_hour: Annotated[Amount | None, Meta(description="Visible or not; one in eight S crossings.")] = None
    timing: Annotated[Literal["poisson", "regular"], Meta(description="How origin times are spaced.")] = "poisson"
    b_value: Annotated[float, Meta(gt=0, le=10, description="Slope of the Gutenberg-Richter law.")] = 1.0
    mw_min: Annotated[Magnitude | None, Meta(description="Smallest size; just below what is visible.")] = None
    mw_max: Annotated[Magnitude | None, Meta(description="Largest size; three units above the smallest.")] = None
    clusters: Annotated[Count, Meta(le=10_000, description="Groups of sources; 0 fills the source region.")] = 3
    centre_km: Annotated[
        tuple[Km, Km, Km] | None, Meta(description="East, north and depth of the source region; within the network.")
    ] = None
    radius_km: Annotated[Amount | None, Meta(description="Of the source region; 0.3 apertures.")] = None
    explosion_share: Annotated[float, Meta(ge=0, le=1, description="Sources that are explosions.")] = 0.0
    stress_drop_mpa: Annotated[Positive, Meta(description="Median stress drop, which sets the corners.")] = 1.0

    q: Annotated[Positive | None, Meta(description="Of direct P and S; 100, or more in a wide network.")] = None
    coda_q: Annotated[Positive | None, Meta(description="At a tenth of the sample rate; twice q.")] = None
    scattering: Annotated[
        float, Meta(ge=0, le=0.9, description="Share of a wave's energy that trails its onset; 0 gives bare pulses.")
    ] = 0.5

    noise_m_s: Annotated[Positive | None, Meta(description="RMS at the median station; 1e-7 at 100 Hz.")] = None
    period_s: Annotated[Positive | None, Meta(description="Of the geophones; 100 samples.")] = None
    damping: Annotated[float, Meta(ge=0.1, le=10, description="Of the geophones, as a share of critical.")] = 0.7
    gain: Annotated[Positive | None, Meta(description="Counts per m/s; makes the noise 30 counts.")] = None
    faults: FaultSettings = FaultSettings()
