"""Preliminary, revised and final events, on a clock that the test turns. Reports come from known sources."""

import random
from collections import defaultdict
from contextlib import closing
from functools import cache, partial

import pytest
import trio
import trio.testing
from msgspec.structs import replace

from nodes.boss import cataloguing, revising, telling
from nodes.boss.cataloguing import Cataloguing
from nodes.boss.horizon import Horizon
from nodes.boss.revising import Revising
from nodes.faults import Faults
from nodes.link.messages import START_OF_TIME_NS, Batch
from nodes.store.catalog import Store
from nodes.topology.schema import Topology
from pipeline.earth.model import VelocityModel
from pipeline.processor import Processor
from pipeline.records import END_OF_TIME_NS, Onset, Summary
from tests.pipeline.association.scenes import NETWORK, START_NS, arrivals, background, ns

MAKE = partial(Processor, NETWORK, VelocityModel(), Topology())
TIMES_S, END_S, WAIT_S = [20, 75, 140, 141.5, 215, 290], 300, 10
NODES = {"west": NETWORK.stations[:6], "east": NETWORK.stations[6:]}


@pytest.fixture(autouse=True)
def _no_threads(monkeypatch):
    """The test's clock would run on while a thread works."""

    async def inline(work, *arguments):
        await trio.lowlevel.checkpoint()
        return work(*arguments)

    for module in (cataloguing, revising, telling):
        monkeypatch.setattr(module, "aside", inline)


@cache
def recorded():
    return [*background(0, END_S, per_s=0.03), *(each for time_s in TIMES_S for each in arrivals(time_s))]


@cache
def undisturbed():
    processor = MAKE()
    processor.add(recorded())
    events = [event for each in processor.advance(END_OF_TIME_NS) for event in each.events]
    assert len(events) == len(TIMES_S)
    return events


def batches(node, reports=None):
    """By the second in which a node that is up to date sends them."""
    codes, by_second = {each.code for each in NODES[node]}, defaultdict(list)
    for each in reports or recorded():
        if each.channel.station in codes:
            by_second[1 + ((each.end_ns if isinstance(each, Summary) else each.time_ns) - START_NS) // 10**9].append(
                each
            )
    return {second: Batch(0, ns(second - 12), tuple(by_second[second])) for second in range(END_S + 2)}


class Boss:
    def __init__(self, store):
        self.store, self.heard, self.faults = store, [], Faults()
        self.horizon = Horizon(dict.fromkeys(NODES, START_OF_TIME_NS), WAIT_S)
        self.front = Cataloguing(store, MAKE, MAKE().window_ns, self.horizon, self, self.faults)
        self.revising = Revising(store, MAKE, MAKE().window_ns, self.front.turn, self, self.faults)

    def found(self, events):
        self.heard += [(trio.current_time(), event) for event in events]

    def reached(self, time_ns):
        pass

    def take(self, node, batch):
        self.front.notice(self.store.add_batches([(node, batch)], self.front.watch))
        self.horizon.marks_ns[node] = batch.complete_ns
        self.horizon.hear(batch.reports, trio.current_time())

    def first_heard_s(self, time_s, status):
        near = [(at_s, each) for at_s, each in self.heard if abs(each.origin.time_ns - ns(time_s)) < 5e8]
        return next(at_s for at_s, each in near if each.status == status)


def play(folder, delay_s=lambda node, second: 0, sent=None, restart_at_s=(), end=True):
    """Each node's batches come in order, so late by `delay_s` at least. Returns the boss of each life."""
    timetable, lives = [], []
    for node in NODES:
        at_s = 0
        for second, batch in (sent or batches)(node).items():
            at_s = max(at_s, second + delay_s(node, second))
            timetable.append((at_s, second, node, batch))
        timetable += [(at_s, END_S + 9, node, Batch(0, END_OF_TIME_NS))] * end
    timetable.sort(key=lambda each: each[:3])

    async def run(store):
        for until_s in (*restart_at_s, timetable[-1][0] + 60):
            lives.append(boss := Boss(store))
            with trio.move_on_at(until_s):
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(boss.front.run)
                    nursery.start_soon(boss.revising.run)
                    while timetable:
                        await trio.sleep_until(timetable[0][0])
                        boss.take(*timetable.pop(0)[2:])
        assert not any(each.faults.statistics() for each in lives)
        return list(store.events())

    with closing(Store(folder / "store")) as store:
        events = trio.run(run, store, clock=trio.testing.MockClock(autojump_threshold=0))
        assert (store.count_events("preliminary"), store.late()) == (0, {})
    return [replace(each, id="", revision=0) for each in events], *lives


def assert_one_id_each(*lives):
    ids = defaultdict(list)
    for _, event in (each for boss in lives for each in boss.heard):
        ids[event.id].append(event)
    assert len(ids) == len(TIMES_S)
    for own in ids.values():
        numbers = [each.revision for each in own]
        assert (numbers, own[-1].status) == (sorted(set(numbers)), "final")


def test_an_event_is_out_at_once_and_then_final_under_the_same_id(tmp_path):
    events, boss = play(tmp_path)
    assert events == undisturbed()
    assert_one_id_each(boss)
    assert all(boss.first_heard_s(time_s, "preliminary") <= time_s + 3 for time_s in TIMES_S)
    assert sum(each.status == "final" for _, each in boss.heard) == len(TIMES_S)


def test_a_silent_node_delays_finals_by_the_wait_and_revises_them_when_it_is_back(tmp_path):
    (tmp_path / "usual").mkdir()
    _, usual = play(tmp_path / "usual")
    events, boss = play(tmp_path, lambda node, second: 280 - second if node == "east" and second > 50 else 0)
    assert events == undisturbed()
    assert_one_id_each(boss)
    assert boss.first_heard_s(75, "preliminary") <= 78
    assert boss.first_heard_s(75, "final") <= usual.first_heard_s(75, "final") + WAIT_S < 280
    finals = [each for _, each in boss.heard if each.status == "final" and abs(each.origin.time_ns - ns(75)) < 5e8]
    assert [len(each.origin.arrivals) for each in finals] == [12, 20]


def test_when_all_fall_silent_the_last_events_become_final_and_later_ones_are_still_quick(tmp_path):
    events, boss = play(tmp_path, lambda node, second: 60 * (second > 85), end=False)
    assert events == undisturbed()
    assert_one_id_each(boss)
    assert boss.first_heard_s(75, "final") < 85 + 60
    assert all(boss.first_heard_s(time_s, "preliminary") <= time_s + 63 for time_s in TIMES_S[2:])


def test_a_boss_that_restarts_after_the_last_data_makes_the_last_events_final(tmp_path):
    events, *lives = play(tmp_path, restart_at_s=[END_S + 2], end=False)
    assert events == undisturbed()
    assert lives[1].first_heard_s(TIMES_S[-1], "final") >= END_S + 2 + WAIT_S


@pytest.mark.parametrize("stopped", [False, True])
def test_the_end_of_the_data_is_not_that_of_the_stations_heard_last(stopped):
    horizon, (west, east) = Horizon({"west": 0, "east": 0}, WAIT_S), map(batches, NODES)
    horizon.hear((each for batch in west.values() for each in batch.reports), 0)
    horizon.hear((each for second in range(100) for each in east[second].reports), 50)
    assert horizon.complete_ns(50, 10**9) < ns(100)
    if stopped:
        horizon.drain()
    assert horizon.complete_ns(50 if stopped else 100, 10**9) > ns(END_S)


@pytest.mark.parametrize("seed", range(3))
def test_any_outages_and_restarts_leave_the_undisturbed_catalogue(tmp_path, seed):
    chance = random.Random(seed)
    outages = {(chance.choice([*NODES]), chance.randrange(END_S)): chance.uniform(5, 150) for _ in range(4)}
    restarts_s = sorted(chance.uniform(0, END_S) for _ in range(2))
    events, *lives = play(tmp_path, lambda node, second: outages.get((node, second), 0), restart_at_s=restarts_s)
    assert events == undisturbed()
    assert_one_id_each(*lives)


def test_stations_with_clocks_an_hour_ahead_do_not_move_the_boss(tmp_path):
    def ahead(report):
        if report.channel.station not in {each.code for each in NODES["east"]} or report.time_ns < ns(50):
            return report
        names = ("time_ns",) if isinstance(report, Onset) else ("start_ns", "end_ns")
        return replace(report, **{name: getattr(report, name) + 3600 * 10**9 for name in names})

    def sent(node):
        shift_ns = 3600 * 10**9 * (node == "east")
        return {
            second: Batch(0, each.complete_ns + shift_ns * (second > 62), tuple(map(ahead, each.reports)))
            for second, each in batches(node).items()
            if second < 260
        }

    with closing(Store(tmp_path / "store")) as store:
        boss = Boss(store)

        async def run():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(boss.front.run)
                for second, pair in enumerate(zip(*(sent(node).items() for node in NODES), strict=True)):
                    await trio.sleep_until(second)
                    for node, (_, batch) in zip(NODES, pair, strict=True):
                        boss.take(node, batch)
                nursery.cancel_scope.cancel()

        trio.run(run, clock=trio.testing.MockClock(autojump_threshold=0))
        assert store.catalogued_ns < ns(260)
        assert all(each.origin.time_ns < ns(260) for _, each in boss.heard)
        assert all(boss.first_heard_s(time_s, "preliminary") <= time_s + 3 for time_s in TIMES_S[:-1])
