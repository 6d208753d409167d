"""The catalogue as files. Each table is a mapping from a column's name to how its cell is made."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from operator import attrgetter
from pathlib import Path
from typing import Any

from nodes.formats import sizes
from nodes.formats.mechanisms import MECHANISM_HEADER, mechanism_rows
from nodes.formats.picks import polarity
from nodes.formats.quakeml import writing_quakeml
from nodes.formats.statistics import STATISTICS_FILES, write_statistics
from nodes.formats.times import format_time
from nodes.formats.worker import WORKER_COLUMNS, worker_cells
from nodes.formats.writing import fixed, significant, writing_table
from nodes.waveforms import cutout_name
from pipeline.earth.frame import Frame
from pipeline.records import Arrival, Disturbance, Event, Pick
from pipeline.sizes import Size
from pipeline.statistics.records import Statistics
from pipeline.statistics.running import RunningStatistics

# A tenth of a millimetre in each, for networks a few metres wide.
_DEGREE_DECIMALS, _KM_DECIMALS, _M_DECIMALS = 9, 7, 4


def _figure(attribute: str) -> Callable[[Any], str]:
    read = attrgetter(attribute)
    return lambda record: significant(read(record))


def _axis_columns(axis: int, name: str) -> dict[str, Callable[[Event], object]]:
    return {
        f"{name}_axis_km": lambda event: significant(event.origin.ellipsoid.semi_axes_km[axis]),
        f"{name}_azimuth_deg": lambda event: fixed(event.origin.ellipsoid.azimuths_deg[axis], 1),
        f"{name}_plunge_deg": lambda event: fixed(event.origin.ellipsoid.plunges_deg[axis], 1),
    }


_ORIGIN_COLUMNS: Mapping[str, Callable[[Event], object]] = {
    "event_id": lambda event: event.id,
    "time": lambda event: format_time(event.origin.time_ns),
    "latitude": lambda event: fixed(event.origin.latitude, _DEGREE_DECIMALS),
    "longitude": lambda event: fixed(event.origin.longitude, _DEGREE_DECIMALS),
    "depth_km": lambda event: fixed(event.origin.depth_km, _KM_DECIMALS),
}
_QUALITY_COLUMNS: Mapping[str, Callable[[Event], object]] = {
    "rms_s": _figure("origin.rms_s"),
    "grade": lambda event: event.origin.grade,
    "p_picks": lambda event: sum(each.weight > 0 and each.pick.phase == "P" for each in event.origin.arrivals),
    "s_picks": lambda event: sum(each.weight > 0 and each.pick.phase == "S" for each in event.origin.arrivals),
    "time_error_s": _figure("origin.time_error_s"),
    "horizontal_error_km": _figure("origin.horizontal_error_km"),
    "depth_error_km": _figure("origin.depth_error_km"),
    "depth_resolved": lambda event: "true" if event.origin.depth_resolved else "false",
    "gap_deg": lambda event: fixed(event.origin.gap_deg, 1),
    "secondary_gap_deg": lambda event: fixed(event.origin.secondary_gap_deg, 1),
    "nearest_km": _figure("origin.nearest_km"),
    **_axis_columns(0, "major"),
    **_axis_columns(1, "intermediate"),
    **_axis_columns(2, "minor"),
    "evidence": _figure("evidence"),
    "false_per_day": _figure("false_per_day"),
    "probability": _figure("probability"),
}
_LOCAL_COLUMNS: Mapping[str, Callable[[Event], object]] = {
    "x_m": lambda event: fixed(event.origin.x_km * 1000, _M_DECIMALS),
    "y_m": lambda event: fixed(event.origin.y_km * 1000, _M_DECIMALS),
    "z_m": lambda event: fixed(-event.origin.depth_km * 1000, _M_DECIMALS),
}
_PICK_COLUMNS: Mapping[str, Callable[[Pick], object]] = {
    "network": lambda pick: pick.channel.network,
    "station": lambda pick: pick.channel.station,
    "location": lambda pick: pick.channel.location,
    "channel": lambda pick: pick.channel.channel,
    "phase": lambda pick: pick.phase,
    "time": lambda pick: format_time(pick.time_ns),
    "polarity": polarity,
    "first_motion": lambda pick: significant(pick.first_motion or None),
    "sigma_s": lambda pick: significant(pick.sigma_s or None),
    "weight": _figure("weight"),
    "probability": _figure("probability"),
}
_ARRIVAL_COLUMNS: Mapping[str, Callable[[Arrival], object]] = {
    "residual_s": lambda arrival: fixed(arrival.residual_s, 7),
    "arrival_weight": _figure("weight"),
    "distance_km": lambda arrival: significant(arrival.distance_km, 6),
    "azimuth_deg": lambda arrival: fixed(arrival.azimuth_deg, 1),
    "takeoff_deg": lambda arrival: fixed(arrival.takeoff_deg, 1),
    "incidence_deg": lambda arrival: fixed(arrival.incidence_deg, 1),
}
_PICK_HEADER = ("event_id", *_PICK_COLUMNS, *_ARRIVAL_COLUMNS, *WORKER_COLUMNS)
_DISTURBANCE_PICK_HEADER = ("disturbance_time", *_PICK_COLUMNS, *WORKER_COLUMNS)
_DISTURBANCE_COLUMNS: Mapping[str, Callable[[Disturbance], object]] = {
    "time": lambda disturbance: format_time(disturbance.time_ns),
    "kind": lambda disturbance: disturbance.kind,
    "reason": lambda disturbance: disturbance.reason,
    "stations": lambda disturbance: " ".join(disturbance.stations),
    "cutout": cutout_name,
}
_SIZE_TABLES: Mapping[str, tuple[Iterable[str], Callable[[Size], Iterable[sizes.Cells]]]] = {
    "station_magnitudes.csv": (sizes.STATION_MAGNITUDE_COLUMNS, sizes.station_magnitude_rows),
    "spectra.csv": (sizes.SPECTRUM_COLUMNS, sizes.spectrum_rows),
    "moment_tensors.csv": (sizes.TENSOR_COLUMNS, sizes.tensor_rows),
}
ARRAY_FILES = DETECTIONS, EPICENTRES, DETECTIONS_PLOT = "detections.csv", "array_epicentres.csv", "detections.png"
"""Only a run with arrays writes the tables, and only `asp array` the plot."""
RESULT_FILES = (
    "events.csv",
    "picks.csv",
    "disturbances.csv",
    "disturbance_picks.csv",
    "mechanisms.csv",
    *_SIZE_TABLES,
    *STATISTICS_FILES,
    "catalog.xml",
)


def event_header(frame: Frame) -> list[str]:
    """The columns of events.csv."""
    quality = (*_QUALITY_COLUMNS, *(_LOCAL_COLUMNS if frame.local else ()))
    return [*_ORIGIN_COLUMNS, *sizes.headline_cells(sizes.UNSIZED), *quality, *sizes.detail_cells(sizes.UNSIZED)]


def event_row(event: Event, frame: Frame) -> list[object]:
    size = event.size or sizes.UNSIZED
    quality = (*_cells(_QUALITY_COLUMNS, event), *_cells(_LOCAL_COLUMNS if frame.local else {}, event))
    headlines, details = sizes.headline_cells(size).values(), sizes.detail_cells(size).values()
    return [*_cells(_ORIGIN_COLUMNS, event), *headlines, *quality, *details]


def write_results(
    folder: Path,
    frame: Frame,
    events: Iterable[Event],
    disturbances: Iterable[Disturbance],
    depth_fixed: bool = False,
    bulky: AbstractContextManager[Callable[[Event], object]] | None = None,
) -> Statistics:
    """In one pass, holding one event at a time. No file is replaced before all are written.

    `bulky` takes the place of `writing_bulky`.
    """
    running = RunningStatistics()
    with (
        writing_table(folder / "events.csv", event_header(frame)) as write_event,
        writing_table(folder / "picks.csv", _PICK_HEADER) as write_pick,
        writing_table(folder / "disturbances.csv", _DISTURBANCE_COLUMNS) as write_disturbance,
        writing_table(folder / "disturbance_picks.csv", _DISTURBANCE_PICK_HEADER) as write_disturbance_pick,
        writing_table(folder / "mechanisms.csv", MECHANISM_HEADER) as write_mechanism,
        _writing_sizes(folder, "station_magnitudes.csv") as write_magnitudes,
        _writing_sizes(folder, "moment_tensors.csv") as write_tensor,
        bulky or writing_bulky(folder, depth_fixed) as write_bulky,
    ):
        for event in events:
            write_event(event_row(event, frame))
            for arrival in event.origin.arrivals:
                own = (*_cells(_PICK_COLUMNS, arrival.pick), *_cells(_ARRIVAL_COLUMNS, arrival))
                write_pick([event.id, *own, *worker_cells(arrival.pick)])
            for cells in mechanism_rows(event.id, (event.size or sizes.UNSIZED).mechanisms):
                write_mechanism(cells)
            for write in (write_magnitudes, write_tensor, write_bulky):
                write(event)
            running.add(event)
        for disturbance in disturbances:
            write_disturbance(_cells(_DISTURBANCE_COLUMNS, disturbance))
            for pick in disturbance.picks:
                own = (*_cells(_PICK_COLUMNS, pick), *worker_cells(pick))
                write_disturbance_pick([format_time(disturbance.time_ns), *own])
        statistics = running.result()
        write_statistics(folder, statistics)
    return statistics


@contextmanager
def writing_bulky(folder: Path, depth_fixed: bool) -> Iterator[Callable[[Event], object]]:
    """The QuakeML and the spectra, which are half the work of all. Gives a function that writes one event."""
    with writing_quakeml(folder / "catalog.xml", depth_fixed) as xml, _writing_sizes(folder, "spectra.csv") as spectra:
        yield lambda event: (xml(event), spectra(event))


@contextmanager
def _writing_sizes(folder: Path, name: str) -> Iterator[Callable[[Event], None]]:
    columns, rows = _SIZE_TABLES[name]
    with writing_table(folder / name, ("event_id", *columns)) as write_row:

        def write(event: Event) -> None:
            for row in rows(event.size or sizes.UNSIZED):
                write_row([event.id, *row.values()])

        yield write


def write_loose_picks(folder: Path, picks: Iterable[Pick]) -> None:
    """picks.csv with its usual columns, those of the event left empty."""
    with writing_table(folder / "picks.csv", _PICK_HEADER) as write:
        for pick in picks:
            write(["", *_cells(_PICK_COLUMNS, pick), *[""] * len(_ARRIVAL_COLUMNS), *worker_cells(pick)])


def _cells(columns: Mapping[str, Callable[[Any], object]], record: object) -> list[object]:
    return [cell(record) for cell in columns.values()]
