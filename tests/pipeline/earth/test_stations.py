import pytest

from pipeline.earth.frame import Frame
from pipeline.earth.stations import Component, Network, Station
from pipeline.records import ChannelId


@pytest.mark.parametrize(
    ("codes", "time_ns", "index", "guessed"),
    [
        ("XX.A.10.HHZ", 0, 0, False),
        ("XX.A.10.HHN", 0, 0, False),
        ("XX.A.10.", 0, 0, False),
        ("XX.A..EHZ", 0, 1, False),
        ("XX.A..", 200, 0, False),
        ("XX.A..", 0, 1, True),
        (".A..", 0, 1, True),
        ("XX.A.20.HHZ", 0, None, False),
        (".B..", 0, None, False),
    ],
)
def test_a_sensor_is_found_by_what_codes_there_are_and_a_guess_is_named_once(caplog, codes, time_ns, index, guessed):
    deep = Station("XX", "A", 0, 0, 0.3, components=(Component("10", "HHZ"),))
    shallow = Station("XX", "A", 0, 0, 0, components=(Component("00", "EHZ", end_ns=100),))
    twins = [Station(code, "B", 1, 0, 0, components=(Component("", "HHZ"),)) for code in ("XX", "YY")]
    network = Network(Frame(), (deep, shallow, *twins))
    assert [network.find(ChannelId(*codes.split(".")), time_ns) for _ in range(2)] == [index, index]
    assert len(caplog.messages) == guessed


@pytest.mark.parametrize("letter", "123")
def test_the_sign_is_the_verticals_whichever_component_is_named(letter):
    components = (
        Component("00", "HH1", dip_deg=2.0),
        Component("00", "HH3", end_ns=100, dip_deg=-90.0),
        Component("00", "HH3", start_ns=100, dip_deg=90.0),
        Component("00", "EHZ", dip_deg=90.0),
        Component("10", "HHZ", dip_deg=90.0),
    )
    network = Network(Frame(), (Station("XX", "A", 0, 0, 0, components=components),))
    assert [network.upward_sign(ChannelId("XX", "A", "00", f"HH{letter}"), time) for time in (99, 100)] == [1, -1]
