"""What flows between the stages. Times are integer nanoseconds since 1970, UTC.

Onsets and summaries cross the wire and are stored as arrays, so a new field goes last and has a default.
"""

from typing import Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from pipeline.codes import PHASES as PHASES
from pipeline.codes import ChannelId as ChannelId
from pipeline.codes import Phase as Phase
from pipeline.sizes import Size
from pipeline.time_units import END_OF_TIME_NS as END_OF_TIME_NS
from pipeline.time_units import NS_PER_S as NS_PER_S

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Shape = Literal["wave", "spike", "step", "distant"]
DisturbanceKind = Literal["spike", "calibration", "distant", "unlocated", "lone", "blast", "noise"]
"""`unlocated` is an event that the locator refused; `lone` stands for triggers at one station alone.
Only a person's label makes a `blast` or `noise`."""
Label = Literal["local", "blast", "distant", "noise"]
EventStatus = Literal["preliminary", "final", "withdrawn"]


class Packet(Struct, frozen=True, eq=False):
    """Evenly spaced samples of one channel, in counts, of any numeric type."""

    channel: ChannelId
    start_ns: int
    rate_hz: float
    samples: NDArray[np.number]

    def time_ns(self, index: int) -> int:
        return self.start_ns + round(index * NS_PER_S / self.rate_hz)

    @property
    def end_ns(self) -> int:
        """The time of the sample that would follow."""
        return self.time_ns(len(self.samples))


class Tick(Struct, frozen=True):
    """A source's promise that every sample before this time has been delivered, on all its channels."""

    until_ns: int


class WorkerFit(Struct, frozen=True, array_like=True):
    """A0 / √(1 + (f/f0)^2γ), fitted to the displacement spectrum of one phase."""

    samples: int
    level: float
    """In µm·s if `calibrated`; else in count·s², the counts being taken for velocity."""
    corner_hz: float
    slope: float
    calibrated: bool


class WorkerValues(Struct, frozen=True, array_like=True):
    """What the WORKER of McEvilly and Majer (1981) measures of a P or an S, besides its time."""

    amplitude: float
    """PA or SA."""
    quality: float
    """PQ or SQ."""
    polarity: float = 0.0
    """PP, of a P, in the sign of the counts."""
    s_minus_p_s: float | None = None
    """DT, of an S."""
    fit: WorkerFit | None = None


class Onset(Struct, frozen=True, array_like=True, tag=1):
    """A rise of energy at one sensor, however weak. The boss decides whether it is a phase."""

    channel: ChannelId
    """The component that shows it best."""
    time_ns: int
    sigma_s: float
    """Standard deviation of the time; 0 where unknown."""
    strength: float
    """Larger is rarer in noise. Only its rank on the same sensor counts, so each picker has its own scale."""
    s_lean: float = 0.0
    """Log of how much likelier an S is than a P to look like this."""
    first_motion: float = 0.0
    """Of the vertical's counts: -1 surely down, 0 unread, 1 surely up."""
    amplitude: float = 0.0
    """RMS counts that it adds to the signal, over all components; 0 where unknown."""
    frequency_hz: float = 0.0
    """Of what it adds; 0 where unknown."""
    shape: Shape = "wave"
    """Spikes and steps (calibration pulses, mass recentring) come from the equipment. `distant` marks
    the trigger for distant events, and is no local phase."""
    crowding: float = 1.0
    """How many times more often chance gives such an onset at this moment, in a coda say, than at rest."""
    vertical: str = ""
    """The code of the vertical that gave the first motion, where that is not `channel`."""
    phase: Phase | None = None
    """Where the picker names it."""
    worker: WorkerValues | None = None

    def channel_of(self, phase: Phase) -> ChannelId:
        """A P pick names the vertical that its first motion belongs to."""
        own = self.channel
        return (
            ChannelId(own.network, own.station, own.location, self.vertical) if self.vertical and phase == "P" else own
        )

    def as_pick(self, phase: Phase, probability: float | None = None, upward_sign: int = 1) -> "Pick":
        """Only a P has a first motion. `upward_sign` undoes a reversal of the sensor."""
        motion = self.first_motion * upward_sign + 0.0 if phase == "P" else 0.0  # never -0.0
        worker = self.worker if phase == self.phase else None
        return Pick(self.channel_of(phase), phase, self.time_ns, self.sigma_s or None, motion, 1.0, probability, worker)


class Summary(Struct, frozen=True, array_like=True, tag=2):
    """A stretch of one channel's data, cut at gaps and at fixed data times. No summary means no data."""

    channel: ChannelId
    start_ns: int
    end_ns: int
    rate_hz: float
    state: Literal["live", "flat"]
    """`flat` data is stuck, filled in or not a number, and is not picked."""
    rms: float
    peak: float
    """Both in counts, about the mean."""
    lead: int = 0
    """The samples of its first cell that lie before its start. Cells are aligned to data time."""
    peaks: bytes = b""
    envelope: bytes = b""
    wood_anderson: bytes = b""
    """By cell, as `pipeline.measuring.levels` packs them: peak counts about the mean, RMS counts in the coda's band,
    and peak nm at a gain of 1. The last is empty where the response is unknown."""
    clipped: int = 0
    """A bit for each cell, the first lowest."""

    @property
    def time_ns(self) -> int:
        """Its start. Every report has a time that it is filed under."""
        return self.start_ns


class Measurement(Struct, frozen=True, array_like=True, tag=3):
    """What follows a strong onset, sent once its windows have filled."""

    channel: ChannelId
    time_ns: int
    """Both are the onset's."""
    rate_hz: float
    components: tuple[str, str, str]
    """Channel codes of the vertical and two horizontals; empty where one has no data here."""
    unbroken: int
    unclipped: int
    """Samples from the onset to the first that is missing or clipped on any component; else the longest window's."""
    top: int
    levels: bytes
    """Signal and noise spectra of nested windows, as `pipeline.measuring.spectra` packs them."""


class Bearing(Struct, frozen=True, array_like=True, tag=4):
    """A plane wave that crossed a small array."""

    channel: ChannelId
    """The array's reference sensor, where the wave is timed."""
    time_ns: int
    array: str
    back_azimuth_deg: float
    """Towards the source, clockwise from north."""
    slowness_s_km: float
    snr: float
    """STA/LTA of the strongest beam."""
    phase: Phase
    back_azimuth_error_deg: float = 0.0
    slowness_error_s_km: float = 0.0
    """Both are standard deviations."""
    frequency_hz: float = 0.0
    coherence: float = 0.0
    """The beam's power over the mean sensor's: 1 for a perfect plane wave."""
    amplitude: float = 0.0
    """The beam's peak, in counts of the median sensor."""
    sensors: int = 0
    opposed: tuple[str, ...] = ()
    """The channels that moved against the beam, as reversed ones do."""


Report = Onset | Summary | Measurement | Bearing
"""What a node tells the boss."""


class Pick(Struct, frozen=True):
    """An arrival time with a phase name."""

    channel: ChannelId
    phase: Phase
    time_ns: int
    sigma_s: float | None = None
    first_motion: float = 0.0
    """Of the ground, any reversal of the sensor undone: -1 surely down, 0 unread, 1 surely up."""
    weight: float = 1.0
    """1 is best, 0 unused."""
    probability: float | None = None
    worker: WorkerValues | None = None


class Arrival(Struct, frozen=True):
    """A pick as one origin explains it."""

    pick: Pick
    residual_s: float
    """Observed minus computed, station correction included."""
    weight: float
    """Its say in the solution, 0 to 1; 0 where it was left out."""
    distance_km: float
    """Epicentral."""
    azimuth_deg: float
    """From the source to the station, clockwise from north."""
    takeoff_deg: float
    """From straight down."""
    incidence_deg: float | None = None
    """Where the ray comes from at the sensor, from straight down: over 90 is from above."""


class Ellipsoid(Struct, frozen=True):
    """The region that holds the hypocentre with 68% confidence; longest axis first."""

    semi_axes_km: tuple[float, float, float]
    azimuths_deg: tuple[float, float, float]
    plunges_deg: tuple[float, float, float]
    """Down from horizontal."""


class Origin(Struct, frozen=True, kw_only=True):
    """A hypocentre, its quality and its arrivals."""

    time_ns: int
    latitude: float
    longitude: float
    depth_km: float
    """Below sea level; may be negative."""
    x_km: float
    y_km: float
    """East and north in the network's frame."""
    rms_s: float
    time_error_s: float
    horizontal_error_km: float
    depth_error_km: float
    ellipsoid: Ellipsoid
    depth_resolved: bool
    gap_deg: float
    secondary_gap_deg: float
    nearest_km: float
    grade: Literal["A", "B", "C", "D"]
    arrivals: tuple[Arrival, ...]


class Event(Struct, frozen=True, kw_only=True):
    """A local earthquake. Events that came with their picks already grouped have no detection figures."""

    origin: Origin
    id: str = ""
    """Given by the store, unless the user's picks brought one."""
    evidence: float | None = None
    """Log likelihood ratio of its onsets against chance."""
    false_per_day: float | None = None
    """How often chance alone gives this much evidence."""
    probability: float | None = None
    """Of being real."""
    size: Size | None = None
    status: EventStatus = "final"
    revision: int = 0
    """Both are the store's to give. Revisions count from 1."""
    reviewed: bool = False
    """A person has edited or labelled this revision."""
    label: Label = "local"
    note: str = ""


class Disturbance(Struct, frozen=True, kw_only=True):
    """Something that the network saw and that is no located local earthquake."""

    time_ns: int
    kind: DisturbanceKind
    reason: str
    stations: tuple[str, ...]
    """As NET.STA."""
    picks: tuple[Pick, ...] = ()
    """Only of what counts as an event and has no hypocentre: the locator refused it, or it is beyond DTMAX."""
    keep_ns: tuple[int, int] | None = None
    """The span of its waveforms that is to be kept."""


class Findings(Struct, frozen=True):
    """What one window of data time holds. Windows do not overlap, and each event belongs to one."""

    start_ns: int
    end_ns: int
    events: tuple[Event, ...]
    disturbances: tuple[Disturbance, ...]
