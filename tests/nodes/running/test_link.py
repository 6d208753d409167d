import random
from collections import Counter

import numpy as np
import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from nodes.link.address import address_of, listen
from nodes.link.messages import MAX_MESSAGE_BYTES, WIRE_VERSION, Ack, Batch, decode, encode, pack
from nodes.link.protocol import WINDOW, Receiver, Sender
from nodes.link.transport import boss_end, node_end
from pipeline.errors import InputError
from pipeline.records import ChannelId, Onset, Summary

CHANNEL = ChannelId("XX", "ABC12", "00", "HHZ")
NOW_NS = 1_750_000_000_123_456_789
ONSET = Onset(CHANNEL, NOW_NS, 0.0123, 5.678, -0.4, 0.9, 1234.5, 12.34)
SUMMARY = Summary(CHANNEL, NOW_NS, NOW_NS + 10**10, 100.0, "live", 31.4159, 271.8)


@given(st.floats(allow_nan=False))
def test_floats_arrive_exactly_also_from_numpy(value):
    sent = Batch(0, 5, (Onset(CHANNEL, np.int64(NOW_NS), np.float64(value), value), SUMMARY))
    assert decode(encode(sent), Counter()) == Batch(0, 5, (Onset(CHANNEL, NOW_NS, value, value), SUMMARY))


def test_a_quiet_channel_takes_under_50_bytes_a_second_even_one_report_a_batch():
    onset, summary, mark = (len(encode(Batch(10**6, NOW_NS, reports))) for reports in [(ONSET,), (SUMMARY,), ()])
    assert 0.15 * onset + 0.1 * summary + 0.75 * mark < 50


@given(st.integers(0, 200), st.binary(max_size=8), st.integers(0, 8))
def test_a_damaged_message_is_read_or_counted(place, noise, cut):
    frame, dropped = encode(Batch(3, NOW_NS, (ONSET, SUMMARY))), Counter()
    message = decode(frame[:place] + noise + frame[place + cut :], dropped)
    assert dropped.total() == (message is None)


@given(st.integers(0, 10_000), st.floats(0, 0.5))
def test_batches_arrive_in_order_through_loss_doubling_shuffling_and_boss_restarts(seed, loss):
    chance, sender, receiver = random.Random(seed), Sender(), None
    spooled, committed, air = range(100), set(), []

    def transmit(kind, number):
        air.extend([(kind, number)] * (0 if chance.random() < loss else chance.choice([1, 1, 2])))

    for tick in range(200_000):
        now_s = tick / 10
        if sender.hello_due(now_s):
            transmit("hello", spooled.start)
        for sequence in sender.to_send(spooled, now_s):
            assert sequence in spooled[:WINDOW]
            transmit("batch", sequence)
        if chance.random() < 0.01:
            receiver = None
        chance.shuffle(air)
        for kind, number in [air.pop() for _ in range(min(len(air), 8))]:
            if kind == "hello":
                receiver = receiver or Receiver()
                receiver.skip_to(number)
                transmit("greeting", 0)
            elif kind == "greeting":
                sender.greeted()
            elif kind == "batch" and receiver:
                for batch in receiver.accept(Batch(number, 0)):
                    assert batch.sequence == 0 or batch.sequence - 1 in committed
                    committed.add(batch.sequence)
                transmit("ack", receiver.through)
            elif kind == "ack" and number in spooled:
                assert number in committed
                spooled = range(number + 1, spooled.stop)
                sender.acknowledged(spooled, now_s)
        if not spooled:
            break
    assert not spooled
    assert committed == set(range(100))


async def test_bad_messages_are_counted_and_good_ones_still_pass():
    listener = listen()
    with node_end(address_of(listener)) as node, boss_end(listener) as boss, trio.fail_after(20):
        node.send(b"\xc1 not msgpack")
        node.send(pack((WIRE_VERSION, (4, 0, 0, [Onset(CHANNEL, 2**63, 0.1, 1.0)]))))
        node.send(pack((WIRE_VERSION + 1, Ack(1))))
        node.send(bytes(MAX_MESSAGE_BYTES + 1))
        for sequence in range(20):
            node.send(Batch(sequence, 0))
        heard = []
        while len(heard) < 20:
            heard += await boss.receive()
        assert [message.sequence for _, message in heard] == list(range(20))
        assert boss.dropped == {"malformed": 2, "wrong-version": 1, "oversized": 1}
        boss.send(Ack(0), b"a peer that is gone")
        boss.send(Ack(19), heard[0][0])
        assert await node.receive() == [(b"", Ack(19))]


def test_a_port_in_use_is_bad_input():
    with listen() as first, pytest.raises(InputError, match="already in use"):
        listen(address_of(first))
