"""A review stands in front of whatever the boss finds, and can be undone."""

import csv
import threading
from contextlib import closing, suppress

import pytest
import trio
import trio.testing
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from nodes.boss.upkeep import relay_reviews
from nodes.store.catalog import Store
from nodes.store.folder import set_aside
from nodes.store.reviews import Conflict
from nodes.store.saving import export, save_catalog
from pipeline.earth.model import VelocityModel
from pipeline.records import Findings
from tests.nodes.console.catalogue import HOUR_NS, NETWORK, START_NS, made_event

WINDOW_NS = 60 * 10**9
FOUND = made_event(0, picks=4)


def solution(depth_km):
    return replace(FOUND, origin=replace(FOUND.origin, depth_km=depth_km))


def tell(store, *events):
    return store.settle(Findings(START_NS, START_NS + WINDOW_NS, events, ()))


def edit(store, name="e0", **fields):
    return store.review(replace(store.event(name), **fields), "edited")


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "catalog.sqlite")) as store:
        store.begin(NETWORK, VelocityModel(), {})
        yield store


def test_late_data_is_matched_with_the_automatic_solution_and_stays_behind_the_review(store):
    tell(store, solution(1))
    # So far off in time, and with no picks in common, that the review itself would match nothing.
    reviewed = edit(store, origin=made_event(5).origin)
    assert tell(store, solution(1)) == []
    assert len(store.history("e0")) == 2
    later = replace(FOUND, origin=replace(FOUND.origin, arrivals=FOUND.origin.arrivals[:3], depth_km=7))
    assert tell(store, later) == []
    with closing(Store(store.path)) as restarted:
        assert list(restarted.events()) == [reviewed]
        assert [each.author for each in restarted.history("e0")] == ["automatic", "review", "automatic"]
        assert restarted.undo("e0", 2) == replace(later, revision=4)
        assert [(each.revision, each.status) for each in tell(restarted)] == [(5, "withdrawn")]


def test_a_reviewed_preliminary_event_is_final_though_the_boss_withdraws_its_own(store):
    store.glimpse([FOUND], WINDOW_NS)
    reviewed = edit(store, note="real")
    assert store.finish() == []
    assert (list(store.events()), store.count_events("preliminary")) == ([reviewed], 0)
    assert store.undo("e0", reviewed.revision).status == "withdrawn"
    assert list(store.events()) == []


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(["edit", "undo", "late", "withdraw"]), max_size=12))
def test_edits_are_a_stack_on_the_latest_automatic_solution(tmp_path_factory, steps):
    with closing(Store(tmp_path_factory.mktemp("stack") / "store")) as store:
        store._sql.execute("PRAGMA synchronous = OFF")
        tell(store, solution(-1))
        automatic, stack, kept = (-1, "final"), [], store.revisions("e0")
        for number, step in enumerate(steps):
            before = store.event("e0")
            if step == "edit":
                edit(store, origin=solution(number).origin)
                stack.append((number, "final"))
            elif step == "undo" and stack:
                store.undo("e0", before.revision)
                stack.pop()
            elif step == "undo":
                with pytest.raises(Conflict, match="nothing to undo"):
                    store.undo("e0", before.revision)
            else:
                news = tell(store, *[solution(number)] * (step == "late"))
                automatic = (number, "final") if step == "late" else (automatic[0], "withdrawn")
                assert not (stack and news)
            now, revisions = store.event("e0"), store.revisions("e0")
            assert (now.origin.depth_km, now.status, now.reviewed) == (*[automatic, *stack][-1], bool(stack))
            assert now == before or now == revisions[-1]
            assert revisions[: len(kept)] == kept
            kept = revisions


def test_of_writers_that_edit_the_same_revision_one_succeeds(store):
    (first,) = tell(store, FOUND)
    together, stored = threading.Barrier(4), []

    def write(note):
        with closing(Store(store.path)) as own, suppress(Conflict):
            together.wait()
            stored.append(own.review(replace(first, note=note), ""))

    threads = [threading.Thread(target=write, args=(note,)) for note in "abcd"]
    for act in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            act(thread)
    assert store.revisions("e0") == [first, *stored]
    assert len(stored) == 1
    with pytest.raises(Conflict, match="based on revision 1, but the current one is 2"):
        store.undo("e0", 1)


def test_a_label_moves_an_event_to_the_disturbances_until_it_is_undone(store, tmp_path):
    store.add_findings(START_NS, map(made_event, range(4)))
    for number, label in enumerate(["blast", "distant", "noise"]):
        edit(store, f"e{number}", label=label, note="=1+1\nquarry")
    export(tmp_path)
    assert [each["event_id"] for each in rows(tmp_path / "events.csv")] == ["e3"]
    assert sum(int(each["events"]) for each in rows(tmp_path / "event_rate.csv")) == store.count_events() == 1
    listed = rows(tmp_path / "disturbances.csv")
    assert [each["kind"] for each in listed] == ["blast", "distant", "noise"]
    assert listed[0]["reason"] == "event e0, labelled in review: =1+1 quarry"
    store.undo("e1", 2)
    export(tmp_path)
    assert [each["event_id"] for each in rows(tmp_path / "events.csv")] == ["e1", "e3"]


def test_a_review_moves_no_cut_out(store):
    tell(store, FOUND)
    store.plan({"e0": (START_NS, START_NS + WINDOW_NS)}, ["node"], store.unplanned(9)[1])
    edit(store, origin=replace(FOUND.origin, time_ns=START_NS + HOUR_NS))
    assert store.unplanned(9)[0] == []


@pytest.mark.parametrize("by_saving", [True, False])
def test_reviews_are_set_aside_and_named_when_a_catalogue_is_made_anew(tmp_path, caplog, by_saving):
    save_catalog(tmp_path, NETWORK, VelocityModel(), [FOUND])
    with closing(Store(tmp_path / "catalog.sqlite")) as console:
        reviewed = edit(console, note="mine")
        if not by_saving:
            set_aside(tmp_path, "other settings")
        save_catalog(tmp_path, NETWORK, VelocityModel(), [FOUND])
    assert "the reviews of 1 event stay" in caplog.text
    for folder, event in ((tmp_path / "earlier-1", reviewed), (tmp_path, replace(FOUND, revision=1))):
        with closing(Store(folder / "catalog.sqlite")) as store:
            assert list(store.events()) == [event]


def test_each_review_is_published_once_whenever_it_was_made(store):
    tell(store, FOUND)
    heard, while_away = [], edit(store, note="one")

    async def boss(*notes):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(relay_reviews, store, heard.extend, 1)
            for note in notes:
                await trio.sleep(5)
                edit(store, note=note)
            await trio.sleep(5)
            nursery.cancel_scope.cancel()

    for notes in (["two"], []):
        trio.run(boss, *notes, clock=trio.testing.MockClock(autojump_threshold=0))
    assert heard == [while_away, store.event("e0")]


def test_a_review_that_was_undone_is_not_discarded_either(tmp_path):
    save_catalog(tmp_path, NETWORK, VelocityModel(), [FOUND])
    with closing(Store(tmp_path / "catalog.sqlite")) as console:
        console.undo("e0", edit(console, note="mine").revision)
    save_catalog(tmp_path, NETWORK, VelocityModel(), [FOUND])
    with closing(Store(tmp_path / "earlier-1" / "catalog.sqlite")) as store:
        assert [each.note for each in store.revisions("e0")] == ["", "mine", ""]
