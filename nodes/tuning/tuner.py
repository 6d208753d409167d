"""One run of `asp tune`: check everything, pick, catalogue, and write the table and the plot."""

import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nodes.boss.roster import Roster
from nodes.link.messages import Feed, Hello
from nodes.pickers import picker_factory
from nodes.sources.pickable import pickable
from nodes.store.catalog import Store
from nodes.store.folder import claim_output, replacing_own
from nodes.terminal import clock, counted, say
from nodes.topology.coverage import cover, places, require_a_station
from nodes.topology.earth import load_earth
from nodes.tuning import replay
from nodes.tuning.pool import open_pool
from nodes.tuning.reference import read_reference
from nodes.tuning.slides import MOST_SLIDES, Span, count_slides, cut_blocks, merged
from nodes.tuning.table import Result, table_lines, write_table
from nodes.tuning.trials import Trial
from nodes.tuning.view import Excerpt, View, choose_view, parse_wish
from nodes.waveforms import OWN_PREFIX
from pipeline.association.kinds import make_cataloguer
from pipeline.association.scales import derive_scales
from pipeline.association.settings import AssociatorSettings
from pipeline.errors import InputError
from pipeline.picking.bands import has_band
from pipeline.picking.classic.settings import DistantSettings
from pipeline.picking.settings import PickerSettings
from pipeline.records import NS_PER_S, ChannelId, Onset

_log = logging.getLogger(__name__)

TABLE, PLOT = "tune.csv", "tune.png"
MOST_PANELS = 8


class Tuner:
    """Making one checks all that can be checked without picking, and raises InputError."""

    def __init__(
        self, trials: Sequence[Trial], reference: Path | None, plot: str | None, start: str | None, end: str | None
    ) -> None:
        first, self._trials = trials[0].topology, trials
        network, model = load_earth(first)
        self._folder, self._scratch = Path(first.output), Path(first.output, f"{OWN_PREFIX}tuning")
        self._sources = replay.open_sources(first, network, model)
        hello = Hello(", ".join(first.nodes), "", tuple(map(Feed.of, self._sources)))
        require_a_station(cover(network, hello.feeds), network, first.stations_name)
        self._roster = Roster(network, first.stations_name, 0)  # a full one would also warn about magnitudes
        self._roster.enrol([hello])
        # From the stations and the model alone, so that every row is judged alike.
        scales = derive_scales(network, model, AssociatorSettings())
        dips_deg = dict(self._roster.dips_deg(hello))
        self._site = replay.Site(network, model, dips_deg, round(scales.crossing_s * NS_PER_S))
        self._rates_hz = {channel: rate for each in self._sources for channel, rate in each.channels.items()}
        self._rows: dict[PickerSettings, list[int]] = {}
        for row, trial in enumerate(trials):
            self._rows.setdefault(trial.topology.picker, []).append(row)
        self._check_methods()
        data = self._roster.span_ns or (0, 1)
        self._reference = read_reference(reference, network.frame, scales) if reference else None
        if self._reference:
            self._reference.require_some([data])
        placed = {each: rate for each, rate in self._rates_hz.items() if self._is_placed(each, data)}
        picked = {each: rate for each, rate in placed.items() if any(has_band(picker, rate) for picker in self._rows)}
        if not picked:
            raise InputError("there is nothing to tune on, as all stations are sampled too slowly for picker.lowest_hz")
        self._wish = parse_wish(plot, start, end, picked, data)
        channels = counted(len(placed), "channel")
        self._plan = f"{counted(len(trials), 'row')} on {channels}, from {clock(data[0])} to {clock(data[1])}"

    def _is_placed(self, channel: ChannelId, data: Span) -> bool:
        return any(True for _ in places(self._site.network, channel, Feed((channel,), data)))

    def _check_methods(self) -> None:
        for settings in self._rows:
            make_picker = picker_factory(settings)
            for rate_hz in {rate for each in pickable(settings, self._sources) for rate in each.channels.values()}:
                make_picker(rate_hz, 0)
        for methods in dict.fromkeys((each.topology.associator, each.topology.locator) for each in self._trials):
            make_cataloguer(self._site.network, self._site.model, *methods)

    def run(self) -> bool:
        """Returns whether all parts worked."""
        with claim_output(self._folder), self._scratch_folder():
            say(self._plan)
            picked, catalogued, results = self._replay()
            say("\n" + "\n".join(table_lines(results, self._reference)))
            self._save(TABLE, lambda path: write_table(path, results))
            example = next((each.example for each in catalogued if each.example), None)
            live_since_ns = next(iter(picked.values())).live_since_ns
            self._save(PLOT, partial(self._draw, choose_view(self._wish, example, self._rates_hz, live_since_ns)))
        say(f"\nResults are in {self._folder}: {TABLE}, {PLOT}")
        return not any(each.failed for each in picked.values())

    def _replay(self) -> tuple[dict[PickerSettings, replay.Picked], list[replay.Catalogued], list[Result]]:
        site, topologies = self._site, [each.topology for each in self._trials]
        with open_pool(len(topologies) * (1 + MOST_SLIDES)) as pool:
            picking = [
                partial(replay.pick, site, topologies[rows[0]], self._store(each)) for each, rows in self._rows.items()
            ]
            picked = dict(zip(self._rows, pool.run("Picking", picking), strict=True))
            self._roster.name_dead(next(iter(picked.values())).live_since_ns)
            spans = merged((span for each in picked.values() for span in each.spans), site.crossing_ns)
            if not spans:
                raise InputError("there is nothing to tune on, as no station has live data")
            if self._reference:
                self._reference.require_some(spans)
            blocks = cut_blocks(spans, len({each.station_name for each in self._rates_hz}), site.crossing_ns)
            slides = count_slides(spans, site.crossing_ns)
            tasks: list[Callable[..., Any]] = []
            for row, topology in enumerate(topologies):
                given = site, topology, self._store(topology.picker), blocks
                tasks.append(partial(replay.catalogue, *given, self._wish, self._picks(row)))
                tasks += [partial(replay.count_chance, *given, number) for number in range(slides)]
            answers = pool.run("Associating", tasks)
        results = []
        for row, trial in enumerate(self._trials):
            own, *chance = answers[row * (1 + slides) :][: 1 + slides]
            comparison = self._reference.compare(own.found, spans) if self._reference else None
            results.append(Result(trial, picked[trial.topology.picker].onsets, len(own.found), chance, comparison))
        return picked, answers[:: 1 + slides], results

    def _draw(self, view: View, path: Path) -> None:
        from nodes.tuning.plot import Panel, draw

        able = [each for each in self._rows if has_band(each, view.rate_hz)]
        firsts = {each.kind: each for each in reversed(able)}.values()
        chosen = sorted(able, key=lambda each: each not in firsts)[:MOST_PANELS]
        if len(chosen) < len(self._rows):
            say(f"The plot shows {len(chosen)} of the {len(self._rows)} settings of the pickers.")
        excerpt, panels = Excerpt(view, self._sources, self._site.dips_deg, chosen), []
        if np.isnan(excerpt.counts).all():
            _log.warning("the plot is empty: %s has no live data from %s to %s", view.channel, *map(clock, view.span))
        distant: dict[DistantSettings, Panel] = {}
        for settings in filter(chosen.__contains__, able):
            row = self._rows[settings][0]
            phases = dict(replay.read_picks(self._picks(row), view.span))
            with closing(Store(self._store(settings))) as store:
                reports = (each for each in store.reports(*view.span) if each.channel.sensor == view.channel.sensor)
                onsets = [each for each in reports if isinstance(each, Onset)]
            marks = [(each.time_ns, phases.get(each.time_ns, "")) for each in onsets if each.shape != "distant"]
            panels.append(Panel(self._title(row, settings.kind), settings.kind, *excerpt.curves(settings), marks))
            if settings.distant and settings.distant not in distant:
                marks = [(each.time_ns, "distant") for each in onsets if each.shape == "distant"]
                title = self._title(row, "distant trigger")
                distant[settings.distant] = Panel(title, "distant", *excerpt.distant_curves(settings), marks)
        panels += [each for each in distant.values() if each.functions]
        listed_ns = [each.time_ns for each in self._reference.events] if self._reference else []
        draw(path, view, excerpt.traces, panels, listed_ns)

    def _title(self, row: int, name: str) -> str:
        swept = [f"{key}={value}" for key, value in self._trials[row].swept.items() if key != "picker.kind"]
        return ", ".join([f"Row {row + 1}: {name}", *swept])

    def _store(self, settings: PickerSettings) -> Path:
        return self._scratch / f"{self._rows[settings][0]}.sqlite"

    def _picks(self, row: int) -> Path:
        return self._scratch / f"{row}.picks"

    @contextmanager
    def _scratch_folder(self) -> Iterator[None]:
        """Beside the results, since the system's own may be held in memory."""
        shutil.rmtree(self._scratch, ignore_errors=True)  # of a run that was killed
        self._scratch.mkdir()
        try:
            yield
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _save(self, name: str, write: Callable[[Path], None]) -> None:
        """By way of a draft, so that a run that is stopped leaves the earlier file whole."""
        write(draft := self._scratch / name)
        with replacing_own(self._folder, name, f"{OWN_PREFIX}{name}.sha256") as path:
            draft.replace(path)
