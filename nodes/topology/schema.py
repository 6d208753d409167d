"""Every key of a topology file, declared once with its help and default."""

from typing import Annotated

from msgspec import Meta, Struct, field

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


SourceSettings = FilesSource | SimulatorSource


class NodeSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    sources: Annotated[tuple[SourceSettings, ...], Meta(min_length=1, description="Where its samples come from.")]


class BossSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    address: Annotated[str | None, Meta(description="HOST:PORT where nodes connect; else a free loopback port.")] = None
    listen: Annotated[str | None, Meta(description="HOST:PORT where the boss binds; its address if unset.")] = None
    web: Annotated[str | None, Meta(description="HOST:PORT of the console.")] = None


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

    stations: Annotated[File | None, Meta(description="StationXML or CSV; the simulator's layout if unset.")] = None
    model: Annotated[File | None, Meta(description="Velocity model CSV; Vp 5 km/s and Vp/Vs 1.7 if unset.")] = None
    station_corrections: Annotated[File | None, Meta(description="CSV of P and S delays by station.")] = None
    geophones: Annotated[tuple[Geophone, ...], Meta(description="Responses, ahead of the station file's.")] = ()
    anchor: Annotated[Anchor, Meta(description="Where a local x/y/z frame lies on the globe.")] = Anchor()
    output: Annotated[File, Meta(description="Folder of the catalogue and the spools.")] = "survey"
    boss: BossSettings = BossSettings()
    nodes: dict[str, NodeSettings] = field(default_factory=dict)
    picker: PickerSettings = PickerSettings()
    associator: AssociatorSettings = AssociatorSettings()
    locator: LocatorSettings = LocatorSettings()
    magnitude: MagnitudeSettings = MagnitudeSettings()
    spectra: SpectrumSettings = SpectrumSettings()
    simulator: SimulatorSettings | None = None

    @property
    def stations_name(self) -> str:
        """Where the stations come from, for messages."""
        return self.stations or "the simulator's layout"
