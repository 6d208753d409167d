import csv
import gzip
import sqlite3
from contextlib import closing
from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace

from nodes.boss.recipe import open_store
from nodes.database import WriteFailed
from nodes.formats.sizes import UNSIZED
from nodes.headlines import closing_summary
from nodes.link.messages import START_OF_TIME_NS, Batch, Greeting, Hello, Setup, decode
from nodes.node.spool import REPORTS_A_BATCH, Positions, Spool
from nodes.store.catalog import Store
from nodes.store.folder import claim_output
from nodes.store.reports import Watch
from nodes.store.saving import export, save_catalog
from nodes.topology.schema import NodeSettings, SeedLinkSource, Topology
from pipeline.earth.frame import Frame
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network, Station
from pipeline.errors import InputError
from pipeline.picking.settings import PickerSettings
from pipeline.records import (
    END_OF_TIME_NS,
    Arrival,
    ChannelId,
    Disturbance,
    Ellipsoid,
    Event,
    Findings,
    Onset,
    Origin,
    Pick,
    Summary,
)

CHANNEL = ChannelId("XX", "A", "", "HHZ")
NETWORK = Network(Frame(64.0, -21.0), (Station("XX", "A", 0.0, 1.0, -0.2),))
SETUP = Setup("store", PickerSettings(threshold=4.0), ((CHANNEL, -90.0),))


def onset(time_ns):
    return Onset(CHANNEL, time_ns, 0.01, 5.0)


def event(time_ns, name=""):
    figures = "latitude longitude depth_km x_km y_km rms_s time_error_s horizontal_error_km depth_error_km gap_deg"
    origin = Origin(
        time_ns=time_ns,
        ellipsoid=Ellipsoid((1.0, 1.0, 1.0), (0.0, 90.0, 0.0), (0.0, 0.0, 90.0)),
        depth_resolved=True,
        grade="B",
        arrivals=(),
        secondary_gap_deg=2.0,
        nearest_km=1.0,
        **dict.fromkeys(figures.split(), 1.0),
    )
    return Event(origin=origin, id=name)


def test_reports_sent_again_change_nothing(tmp_path):
    summary = Summary(CHANNEL, 7, 9, 100.0, "live", 1.0, 2.0)
    with closing(Store(tmp_path / "store")) as store:
        store.add_node("n", "inputs")
        store.add_batches([("n", Batch(0, 1000, (summary, *map(onset, range(600)))))])
        store.add_batches([("n", Batch(0, 10, (onset(7), summary)))])
        assert len(store.reports(0, 1000)) == 601
        assert store.reports(7, 8) == [onset(7), summary]
        assert store.nodes()["n"].complete_ns == 1000


def test_different_onsets_at_one_moment_are_both_kept_in_one_order(tmp_path):
    pair = (onset(7), replace(onset(7), strength=99.0))
    stored = []
    for name, order in (("one", pair), ("other", pair[::-1])):
        with closing(Store(tmp_path / name)) as store:
            store.add_batches([("n", Batch(0, 10, order * 2))])
            stored.append(store.reports(0, 10))
    assert stored[0] == stored[1]
    assert sorted(stored[0], key=lambda each: each.strength) == list(pair)


@pytest.mark.parametrize("finished", [True, False])
def test_another_version_redoes_a_finished_run_and_resumes_an_unfinished_one(tmp_path, caplog, finished):
    arguments = Topology(output=str(tmp_path)), NETWORK, VelocityModel(), []
    with closing(open_store(*arguments)) as store:
        store.begin(NETWORK, VelocityModel(), {**store.recipe, "methods": "older"})
        store.add_findings(END_OF_TIME_NS if finished else 10, [event(5)])
    with closing(open_store(*arguments)) as store:
        assert store.count_events() == (0 if finished else 1)
    assert (tmp_path / "earlier-1").exists() == finished
    assert "another version of ASP" in caplog.text


@pytest.mark.parametrize(("value", "same"), [(1, True), (2, False)])
def test_a_key_that_an_upgrade_adds_is_no_other_setting_until_it_is_set(tmp_path, value, same):
    old = Topology(output=str(tmp_path))
    upgraded = msgspec.defstruct("Upgraded", [("new_key", int, 1)], bases=(type(old.locator),), kw_only=True)
    for topology in (old, msgspec.structs.replace(old, locator=upgraded(new_key=value))):
        open_store(topology, NETWORK, VelocityModel(), []).close()
    assert (tmp_path / "earlier-1").exists() != same


def test_findings_and_progress_are_stored_together_or_not_at_all(tmp_path):
    def failing():
        yield event(5)
        raise RuntimeError

    with closing(Store(tmp_path / "store")) as store:
        with pytest.raises(RuntimeError):
            store.add_findings(10, failing())
        assert (store.count_events(), store.catalogued_ns) == (0, None)


def test_saved_events_keep_their_ids_or_get_unique_ones(tmp_path, stored_events):
    time_ns = 1_551_500_130_123_456_789
    spike = Disturbance(time_ns=1, kind="spike", reason="at once", stations=("XX.A",))
    events = [event(time_ns), event(time_ns + 1), event(-(10**9), "mine")]
    assert save_catalog(tmp_path, NETWORK, VelocityModel(), iter(events), [spike]) == 3
    assert [each.id for each in stored_events(tmp_path)] == ["mine", "20190302-041530-123", "20190302-041530-123-2"]
    assert stored_events(tmp_path)[0] == replace(events[2], revision=1)
    assert len((tmp_path / "events.csv").read_text().splitlines()) == 4
    with closing(Store(tmp_path / "catalog.sqlite")) as store:
        assert store.earth() == (NETWORK, VelocityModel())
        assert list(store.disturbances()) == [spike]
    assert closing_summary(3, tmp_path).endswith("; disturbances.csv lists 1 other signal")
    assert "no b-value (no event has a magnitude)" in closing_summary(3, tmp_path)
    assert save_catalog(tmp_path, NETWORK, VelocityModel(), []) == 0
    assert "disturbances" not in closing_summary(0, tmp_path)
    assert stored_events(tmp_path) == []


def test_saving_sets_a_catalogue_from_waveforms_aside(tmp_path, stored_events):
    with closing(Store(tmp_path / "catalog.sqlite")) as store:
        store.begin(NETWORK, VelocityModel(), {"stations": "digest"})
        store.add_findings(10, [event(5)])
    save_catalog(tmp_path, NETWORK, VelocityModel(), [])
    assert len(stored_events(tmp_path / "earlier-1")) == 1


@pytest.mark.parametrize(
    ("change", "message"), [("user_version = 99", "format version 99"), ("application_id = 7", "not an ASP store")]
)
def test_a_newer_or_foreign_store_is_refused_untouched(tmp_path, change, message):
    path = tmp_path / "catalog.sqlite"
    Store(path).close()
    with closing(sqlite3.connect(path)) as other:
        other.execute(f"PRAGMA {change}")
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        save_catalog(tmp_path, NETWORK, VelocityModel(), [])
    assert path.read_bytes() == before


def test_a_file_that_is_no_database_is_refused(tmp_path):
    (tmp_path / "store").write_text("event_id,time\n" * 20)
    with pytest.raises(InputError, match="cannot be opened as an ASP store"):
        Store(tmp_path / "store")


def test_a_folder_has_one_writer(tmp_path):
    with claim_output(tmp_path), pytest.raises(InputError, match="in use by another run"):
        save_catalog(tmp_path, NETWORK, VelocityModel(), [])


def test_a_spool_outlives_its_process_and_empties_as_it_is_acknowledged(tmp_path):
    with closing(Spool(tmp_path / "spool", "inputs", capacity_bytes=1000)) as spool:
        spool.start_over(Greeting(SETUP, START_OF_TIME_NS))
        spool.append([onset(1)], 10)
        assert not spool.full
        spool.append([onset(20)] * (REPORTS_A_BATCH + 1), 30)
        assert spool.drop_through(0)
    with closing(Spool(tmp_path / "spool", "inputs", capacity_bytes=1000)) as spool:
        assert (spool.setup, spool.sequences, spool.complete_ns, spool.full) == (SETUP, range(1, 3), 30, True)
        assert [decode(spool.frame(number), None).complete_ns for number in spool.sequences] == [10, 30]
        assert not spool.drop_through(3)
        assert spool.drop_through(2)
        assert spool.statistics().size_bytes == 0
        assert spool.fits(Greeting(SETUP, 30))
        assert not spool.fits(Greeting(SETUP, 10)), "a store restored from a backup lacks what was dropped"
        assert not spool.fits(Greeting(Setup("another", SETUP.picker, SETUP.dips_deg), 30))
    with closing(Spool(tmp_path / "spool", "other inputs")) as spool:
        assert (spool.setup, spool.complete_ns) == (None, START_OF_TIME_NS)


def test_a_store_of_version_1_opens_whole(tmp_path):
    stored = Path(__file__).parent / "stored"
    (tmp_path / "catalog.sqlite").write_bytes(gzip.decompress((stored / "store-1.sqlite.gz").read_bytes()))
    export(tmp_path)
    old, new = (
        list(csv.DictReader(each.read_text().splitlines()))
        for each in (stored / "store-1-events.csv", tmp_path / "events.csv")
    )
    assert [{name: row[name] for name in old[0]} for row in new] == old
    with closing(Store(tmp_path / "catalog.sqlite")) as store:
        assert [(each.status, each.revision) for each in store.events()] == [("final", 1)] * 2
        assert len(store.reports(START_OF_TIME_NS, END_OF_TIME_NS)) == 15


def picked(time_ns, stations="ABCDEF"):
    picks = (Pick(ChannelId("XX", code), "P", time_ns + ord(code)) for code in stations)
    arrivals = tuple(Arrival(pick, 0.0, 1.0, 1.0, 0.0, 90.0) for pick in picks)
    return Event(origin=replace(event(time_ns).origin, arrivals=arrivals))


def test_an_event_keeps_its_id_across_a_seam_and_through_a_withdrawal(tmp_path):
    def settle(window, *events):
        return [
            (each.id, each.status) for each in store.settle(Findings(window * 10**9, (window + 1) * 10**9, events, ()))
        ]

    with closing(Store(tmp_path / "store")) as store:
        real, chance = store.glimpse([picked(10**9 - 100, "ABCD"), picked(10**8)], 10**9)
        assert store.glimpse([picked(10**9 - 100, "ABCDE")], 10**9) == [], "one more pick is no news"
        assert store.count_events() == 0
        assert settle(0) == [(chance.id, "withdrawn")]
        assert settle(1, picked(10**9 - 100)) == [(real.id, "final")]
        assert settle(1, picked(10**9 - 100)) == store.glimpse([picked(10**9 - 100, "ABCDEFGHIJK")], 10**9) == []
        assert settle(0, picked(10**8), picked(10**9 - 100, "ABCDEFGH")) == [(chance.id, "final"), (real.id, "final")]
        assert settle(1) == []
        assert settle(0, picked(10**8)) == [(real.id, "withdrawn")]
        assert [each.id for each in store.events()] == [chance.id]
        assert [each.status for each in store.revisions(real.id)] == ["preliminary", "final", "final", "withdrawn"]


def test_a_withdrawal_keeps_all_of_an_event(tmp_path):
    with closing(Store(tmp_path / "store")) as store:
        whole = replace(picked(10**8), size=UNSIZED, evidence=9.0)
        (early,) = store.glimpse([replace(whole, origin=picked(10**8, "UVWXYZ").origin)], 10**9)
        final, withdrawn = store.settle(Findings(0, 10**9, (whole,), ()))
        assert withdrawn == replace(early, status="withdrawn", revision=2)
        assert store.settle(Findings(0, 10**9, (), ())) == [replace(final, status="withdrawn", revision=2)]


def test_only_new_reports_are_late_and_pruning_spares_what_is_remembered(tmp_path):
    with closing(Store(tmp_path / "store")) as store:
        store.add_batches([("n", Batch(0, 10, tuple(map(onset, range(0, 1000, 10)))))])
        again = Batch(0, 10, tuple(map(onset, (10, 15, 15, 250, 255, 555, 999))))
        assert store.add_batches([("n", again)], Watch(600, 300, 100)) == [onset(15), onset(255), onset(555)]
        late = store.late()
        assert list(late) == [0, 200]
        store.add_batches([("n", Batch(0, 10, (onset(16),)))], Watch(600, 300, 100))
        store.clear_late(late.values())
        assert list(store.late()) == [0]
        assert [store.prune(800, 100, most=50) for _ in range(2)] == [True, False]
        assert (store.report_time_ns(0), store.revisable_ns) == (700, 800)


def test_a_full_disk_undoes_the_write_and_is_named_until_there_is_room(tmp_path):
    batch = Batch(0, 5000, tuple(map(onset, range(5000))))
    with closing(Store(tmp_path / "store")) as store:
        store.add_node("n", "inputs")
        store._sql.execute("PRAGMA max_page_count = 30")
        with pytest.raises(WriteFailed, match="disk is full"):
            store.add_batches([("n", batch)])
        assert (store.reports(0, 5000), store.nodes()["n"].complete_ns) == ([], START_OF_TIME_NS)
        assert store.trouble.endswith("store: the disk is full")
        store._sql.execute("PRAGMA max_page_count = 10000")
        store.add_batches([("n", batch)])
        assert (len(store.reports(0, 5000)), store.trouble) == (5000, "")


def test_a_live_catalogue_goes_on_through_new_settings_and_stations(tmp_path, caplog):
    topology = Topology(output=str(tmp_path), nodes={"n": NodeSettings(sources=(SeedLinkSource(address="a:1"),))})
    with closing(open_store(topology, NETWORK, VelocityModel(), [])) as store:
        store.add_findings(10, [event(5)])
        first = store.id
    moved = Network(Frame(64.1, -21.0), (Station("XX", "B", 0.0, 0.0, 0.0),))
    with closing(open_store(replace(topology, picker=SETUP.picker), moved, VelocityModel(), [])) as store:
        network, _ = store.earth()
        assert (store.id, store.count_events(), network.frame) == (first, 1, NETWORK.frame)
        assert network.stations[0].y_km == pytest.approx(11.15, abs=0.01)
    open_store(replace(topology, nodes={}), moved, VelocityModel(), []).close()
    assert "was made from live data" in caplog.text
    assert (tmp_path / "earlier-1" / "catalog.sqlite").exists()


def test_a_live_spool_keeps_its_batches_and_positions_whatever_the_boss_says(tmp_path):
    positions = Positions({CHANNEL.sensor: 7})
    with closing(Spool(tmp_path / "spool", Hello.LIVE)) as spool:
        spool.append([onset(1)], 10, positions=positions)
        spool.start_over(Greeting(SETUP, START_OF_TIME_NS))
    with closing(Spool(tmp_path / "spool", Hello.LIVE)) as spool:
        assert (spool.setup, spool.sequences, spool.positions) == (SETUP, range(1), positions)
