"""Every key of a topology file, declared once with its help and default."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from nodes.topology.printout import PrintoutSettings
from pipeline.array.settings import ArraySettings
from pipeline.association.settings import AssociatorSettings
from pipeline.location.settings import LocatorSettings
from pipeline.picking.settings import PickerSettings
from pipeline.simulation.settings import SimulatorSettings
from pipeline.source.magnitude_settings import MagnitudeSettings
from pipeline.source.spectrum_settings import SpectrumSettings

File = Annotated[str, Meta(extra={"path": "file"})]
Glob = Annotated[str, Meta(extra={"path": "glob"})]
Channels = Annotated[tuple[str, ...], Meta(min_length=1, description="NET.STA.LOC.CHA globs of the channels to take.")]
Speed = Annotated[Annotated[float, Meta(gt=0)] | None, Meta(description="Times real time; flat out if unset.")]


class FilesSource(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="kind", tag="files"):
    path: Annotated[tuple[Glob, ...], Meta(min_length=1, description="Files, folders or globs of waveforms.")]
    channels: Channels = ("*.*.*.*",)
    speed: Speed = None


class SimulatorSource(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="kind", tag="simulator"):
    channels: Channels = ("*.*.*.*",)
    speed: Speed = None


class SeedLinkSource(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="kind", tag="seedlink"):
    address: Annotated[str, Meta(description="HOST:PORT of the server.")]
    channels: Channels = ("*.*.*.*",)
    start: Annotated[datetime | None, Meta(description="Where the first run begins; at the present if unset.")] = None
    stale_s: Annotated[float, Meta(gt=0, description="Silence after which a station is asked for again.")] = 120.0


class ShakeSource(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="kind", tag="shake"):
    station: Annotated[str, Meta(description="NET.STA.LOC of the instrument, such as AM.R1234.00.")]
    listen: Annotated[str, Meta(description="HOST:PORT where its datagrams arrive.")] = "127.0.0.1:8888"
    sender: Annotated[str | None, Meta(description="The only IP address to take datagrams from.")] = None
    rate_hz: Annotated[float, Meta(gt=0, description="Samples a second.")] = 100.0
    channels: Channels = ("*.*.*.*",)


class FolderSource(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="kind", tag="folder"):
    path: Annotated[File, Meta(description="An SDS archive or a drop folder that keeps growing.")]
    channels: Channels = ("*.*.*.*",)
    start: Annotated[datetime | None, Meta(description="Where the first run begins; with all there is if unset.")] = (
        None
    )


RecordedSettings = FilesSource | SimulatorSource
LiveSettings = SeedLinkSource | ShakeSource | FolderSource
SourceSettings = RecordedSettings | LiveSettings


class RingSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    path: Annotated[File, Meta(description="Folder of the node's continuous SDS archive.")]
    size_mb: Annotated[float, Meta(gt=0, description="Beyond this the oldest data is deleted.")]


class NodeSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    sources: Annotated[tuple[SourceSettings, ...], Meta(min_length=1, description="Where its samples come from.")]
    spool_mb: Annotated[float, Meta(gt=0, description="Disk for what the boss has not taken yet.")] = 256.0
    ring: RingSettings | None = None

    @property
    def live(self) -> bool:
        """Whether its data never ends."""
        return any(isinstance(source, LiveSettings) for source in self.sources)


class BossSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    address: Annotated[str | None, Meta(description="HOST:PORT where nodes connect; else a free loopback port.")] = None
    listen: Annotated[str | None, Meta(description="HOST:PORT where the boss binds; its address if unset.")] = None
    web: Annotated[str | None, Meta(description="HOST:PORT of the console.")] = None
    feed: Annotated[str | None, Meta(description="HOST:PORT where events are published over ZeroMQ.")] = None
    wait_s: Annotated[float, Meta(gt=0, description="How long final events wait for a silent station.")] = 30.0
    keep_reports_days: Annotated[float, Meta(gt=0, description="How late live data may come and still revise.")] = 14.0


class SecuritySettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    keys: Annotated[File | None, Meta(description="The folder that `asp keys` wrote.")] = None
    allow_unencrypted: Annotated[bool, Meta(description="Let anyone who can reach the boss read and forge.")] = False


class WaveformSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    keep: Annotated[Literal["events", "none"], Meta(description="Whether the boss keeps each event's cut-out.")] = (
        "events"
    )


class Anchor(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    latitude: Annotated[float, Meta(ge=-90, le=90, description="Of the frame's origin.")] = 0.0
    longitude: Annotated[float, Meta(ge=-180, le=360, description="Of the frame's origin.")] = 0.0


class Geophone(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    channels: Channels = ("*.*.*.*",)
    period_s: Annotated[float, Meta(gt=0, description="Natural period.")]
    damping: Annotated[float, Meta(gt=0, le=10, description="As a share of critical, such as 0.7.")]
    gain: Annotated[float, Meta(gt=0, description="Counts per m/s in the pass band.")]


class Topology(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A loaded topology. Its paths are absolute."""

    preset: Annotated[Literal["asp-1981"] | None, Meta(description="Other defaults for the methods.")] = None
    stations: Annotated[File | None, Meta(description="StationXML, SEED, FDSN text or CSV.")] = None
    model: Annotated[File | None, Meta(description="Velocity model CSV; Vp 5 km/s and Vp/Vs 1.7 if unset.")] = None
    station_corrections: Annotated[File | None, Meta(description="CSV of P and S delays by station.")] = None
    geophones: Annotated[tuple[Geophone, ...], Meta(description="Responses, ahead of the station file's.")] = ()
    anchor: Annotated[Anchor, Meta(description="Where a local x/y/z frame lies on the globe.")] = Anchor()
    output: Annotated[File, Meta(description="Folder of the catalogue and the spools.")] = "survey"
    boss: BossSettings = BossSettings()
    nodes: dict[str, NodeSettings] = field(default_factory=dict)
    arrays: dict[str, ArraySettings] = field(default_factory=dict)
    security: SecuritySettings = SecuritySettings()
    waveforms: WaveformSettings = WaveformSettings()
    picker: PickerSettings = PickerSettings()
    associator: AssociatorSettings = AssociatorSettings()
    locator: LocatorSettings = LocatorSettings()
    magnitude: MagnitudeSettings = MagnitudeSettings()
    spectra: SpectrumSettings = SpectrumSettings()
    printout: PrintoutSettings = PrintoutSettings()
    simulator: SimulatorSettings | None = None

    @property
    def sources(self) -> list[SourceSettings]:
        """Of all nodes."""
        return [source for node in self.nodes.values() for source in node.sources]

    @property
    def live(self) -> bool:
        """Whether the run never ends."""
        return any(node.live for node in self.nodes.values())

    @property
    def timely(self) -> bool:
        """Whether data comes by the clock, so that events are due before all of it is there."""
        return any(isinstance(source, LiveSettings) or source.speed for source in self.sources)

    @property
    def on_files(self) -> bool:
        """And flat out, so that speed counts for more than memory."""
        return not (self.timely or self.simulator)

    @property
    def stations_name(self) -> str:
        """Where the stations come from, for messages."""
        return self.stations or ("the simulator's layout" if self.simulator else "the waveform headers")
