import os
import random
import warnings
from contextlib import suppress
from pathlib import Path

import obspy
import pytest

from nodes.commands.export import export
from nodes.formats import cards, quakeml_picks
from nodes.formats.pick_file import phase_named
from nodes.formats.picks import read_pick_file, read_picks
from nodes.formats.stations import read_stations
from nodes.formats.times import parse_time_ns
from nodes.topology.picked import load_picks
from nodes.topology.schema import Topology
from pipeline.errors import InputError
from pipeline.records import ChannelId, Pick
from tests.nodes.formats.pick_samples import CARDS, DECK, NORDIC, PHASENET, QUAKEML, SEISBENCH
from tests.nodes.handover.handmade import NOON_NS, catalogue, event

S = 10**9
OBSPY_NORDIC = Path(obspy.__file__).parent / "io/nordic/tests/data"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "picks").write_bytes(text.encode(encoding))
        return tmp_path / "picks"

    return save


def pick(codes, phase, time, weight=1.0, motion=0.0):
    return Pick(ChannelId(*codes.split(".")), phase, parse_time_ns(time), first_motion=motion, weight=weight)


def ours(events):
    return [sorted((p.channel.station, p.phase, p.time_ns // 1000, p.first_motion) for p in e) for e in events.values()]


def theirs(catalog):
    motions = {"positive": 1, "negative": -1}
    return [
        sorted(
            (p.waveform_id.station_code, phase, (p.time.ns + 500) // 1000, motions.get(p.polarity, 0))
            for p in each.picks
            if (phase := phase_named(p.phase_hint or ""))
        )
        for each in catalog
    ]


def test_a_deck_is_read_as_fortran_would(saved, caplog):
    found, network, model = load_picks(saved(DECK), Topology())
    assert found.events == {
        "1": [
            pick(".ABCD", "P", "1999-12-31T23:59:58.25", 1, 1),
            pick(".ABCD", "S", "2000-01-01T00:00:01.5", 0.5),
            pick(".B", "P", "1999-12-31T23:59:59.25", 0.75, -1),
            pick(".MUTE", "P", "2000-01-01T00:00:01", 0, 1),
        ],
        "2": [
            pick(".ABCD", "S", "2068-02-29T01:02:03.25"),
            pick(".B", "P", "2068-02-29T01:02:04", 0),
            pick(".B", "S", "2068-02-29T01:02:05", 0),
        ],
    }
    assert (found.fixed_depths_km, found.deck.taper_km) == ({"1": 7.5}, (50, 100))
    assert [(each.top_km, each.vp_km_s, each.vs_km_s) for each in model.layers] == [(0, 4, 4 / 1.8), (3.5, 6, 6 / 1.8)]
    places = [(*network.frame.to_degrees(each.x_km, each.y_km), each.depth_km) for each in network.stations]
    assert places == [pytest.approx(each) for each in [(-33.5, -70.25, 0), (-33.6, -70.1, 0), (-33.4, -70.2, 0)]]
    assert network.corrections_s.ravel() == pytest.approx([0.1, 0.18, -0.2, -0.36, 0, 0])
    for named in ("RESET TEST(05)=3.", "elevations", "S-P alone", "later cards of a station", "trial hypocentre"):
        assert named in caplog.text


def test_the_station_cards_of_a_variable_first_layer(saved, caplog):
    deck = "1\nABCD*33 30.00S 70 15.00E 500     1  0.10  0.30\n" + DECK[DECK.index("\n  4.000") :]
    found = read_pick_file(saved(deck))
    assert (found.deck.sites[0].position, found.deck.delays_s) == ((-33.5, 70.25, 500), {"ABCD": 0.1})
    assert found.events["1"][0].weight == 0
    assert "variable first layer" in caplog.text


@pytest.mark.parametrize(
    ("before", "end", "weight"), [(DECK, "", 0), (DECK, f"{10:19}", 1), ("", "", 1), ("", f"{0:18}", 0)]
)
def test_the_instruction_card_says_whether_s_counts(saved, before, end, weight):
    *_, last = read_picks(saved(f"{before}ABCDIPU0 991231235958.25       59.50 S 0\n{end}\n")).values()
    assert [each.weight for each in last] == [1, weight]


def test_what_cards_leave_in_doubt_is_named(saved, caplog):
    text = f"A   IPU0 991231235958.25        1.50 S 0\nB   IPU0 9912312359 59\n{19:19}\n  59. 1.00   3330.00\n{CARDS}"
    events = read_picks(saved(text))
    assert events["1"] == [
        pick(".A", "P", "1999-12-31T23:59:58.25", 1, 1),
        pick(".B", "P", "1999-12-31T23:59:59", 1, 1),
    ]
    assert list(events) == ["1", "2", "3"]
    for named in ("not after its P", "for its decimals", "given hypocentre"):
        assert named in caplog.text


def test_nordic_of_both_kinds_runs_past_midnight(saved, caplog):
    assert read_picks(saved(NORDIC)) == {
        "20160912000015": [
            pick(".AAA..HZ", "P", "2016-09-11T23:59:59.33", 0.75, 1),
            pick(".AAA..HN", "S", "2016-09-12T00:00:03.25", 0.5),
            pick(".BBB..EZ", "P", "2016-09-12T00:00:06.731", 1, -1),
            pick(".CCC..HZ", "P", "2016-09-12T00:00:40.24", 0),
            pick(".CCC..HZ", "S", "2016-09-12T00:01:05", 0),
        ],
        "20210103034523": [
            pick("NS.BAS17.00.HHZ", "P", "2021-01-03T03:45:26.97", 0.25, -1),
            pick("NO.NC6..SZ", "S", "2021-01-03T03:46:10.12"),
        ],
    }
    assert "IAML" in caplog.text
    bare = "".join(line for line in NORDIC.splitlines(keepends=True) if not line.startswith(" STAT"))
    assert read_picks(saved(" # a remark\n" + bare)) == read_picks(saved(NORDIC))


@pytest.mark.parametrize(
    "name", ["01-0411-15L.S201309", "03-0345-23L.S202101", "sfile_high_precision_picks", "sfile_over_day"]
)
def test_nordic_and_quakeml_agree_with_obspy(name, tmp_path):
    if not (OBSPY_NORDIC / name).exists():
        pytest.skip("this ObsPy came without its samples")
    with warnings.catch_warnings(action="ignore"):
        catalog = obspy.read_events(OBSPY_NORDIC / name, "NORDIC")
        assert ours(read_picks(OBSPY_NORDIC / name)) == theirs(catalog) != [[]]
        for form, more in (("QUAKEML", {}), ("NORDIC", {"nordic_format": "OLD"}), ("NORDIC", {"nordic_format": "NEW"})):
            catalog.write(path := str(tmp_path / f"{form}{more.get('nordic_format')}"), form, **more)
            assert ours(read_picks(Path(path))) == theirs(obspy.read_events(path, form))


def test_a_folder_is_read_whole_and_strays_are_named(tmp_path, caplog):
    (tmp_path / "2016/09").mkdir(parents=True)
    for name, text in {"2016/09/a": NORDIC, "2016/b": NORDIC, "c": QUAKEML, "notes": "hello"}.items():
        (tmp_path / name).write_text(text)
    assert [len(each) for each in read_picks(tmp_path).values()] == [5, 2, 5, 2, 5]
    assert "20160912000015(2)" in caplog.text
    assert "QuakeML: notes" in caplog.text


def test_quakeml_follows_the_preferred_origin(saved, caplog):
    a = ChannelId("XX", "A")
    assert read_picks(saved(QUAKEML)) == {
        "smi:x/one": [
            Pick(a, "P", S, 0.5, -1),
            Pick(a, "S", 2 * S, weight=0.25),
            Pick(ChannelId("YY", "A"), "P", 3 * S, weight=0),
            Pick(a, "P", 4 * S, weight=0),
            Pick(ChannelId("XX", "B", "", "HHN"), "S", 5 * S),
        ]
    }
    for named in ("rejected picks: bad", "smi:x/ghost", "not in their event", "uses another"):
        assert named in caplog.text


def test_our_own_exports_read_back(tmp_path):
    events = [event(name, NOON_NS + at * 59_600_000_000) for at, name in enumerate(["007", "a b/ø<", "x~20"])]
    folder = catalogue(tmp_path / "survey", events)
    export(folder, "quakeml", tmp_path / "xml")
    export(folder, "hypo71", tmp_path / "cards")
    from_xml, from_cards = read_picks(tmp_path / "xml"), read_picks(tmp_path / "cards")
    assert list(from_xml) == [each.id for each in events]
    for each, exact, rounded in zip(events, from_xml.values(), from_cards.values(), strict=True):
        picks = [arrival.pick for arrival in each.origin.arrivals]
        assert (exact[:2], exact[2].weight) == (picks[:2], 0)
        assert [(p.channel.station, p.phase, p.time_ns, p.first_motion) for p in rounded] == [
            (p.channel.station, p.phase, round(p.time_ns, -7), p.first_motion) for p in picks
        ]
        assert [p.weight for p in rounded] == [1, 0.5, 0]


def test_the_tables_of_neural_pickers(saved):
    assert read_picks(saved(PHASENET))[""] == [
        Pick(ChannelId("CI", "CCC", "", "BH"), "P", 3 * S // 2, first_motion=-0.62, probability=0.9),
        Pick(ChannelId("CI", "CCC", "00", "BH"), "S", 5 * S // 2, probability=0.5),
    ]
    assert read_picks(saved(SEISBENCH))[""] == [
        Pick(ChannelId("CI", "CCC"), "P", 3 * S // 2, probability=0.9),
        Pick(ChannelId("", "NA", "00"), "S", 5 * S // 2, probability=0.5),
    ]


@pytest.mark.parametrize("station", ["A", "XX.A"])
def test_dashes_in_a_table_are_the_empty_location(saved, tmp_path, station):
    rows = ["station,location,channel,latitude,longitude,elevation_m,depth_m", "XX.A,01,EHZ,1,1,0,0"]
    (tmp_path / "stations.csv").write_text("\n".join([*rows, "XX.A,--,EHZ,1,1,0,500"]))
    network = read_stations(tmp_path / "stations.csv")
    (pick,) = read_picks(saved(f"station,location,channel,phase,time\n{station},--,EHZ,P,2024-05-17T08:30:12Z"))[""]
    assert network.stations[network.find(pick.channel, pick.time_ns)].depth_km == 0.5
    assert pick.channel.location == ""


def test_a_dash_within_a_location_stays_as_in_the_waveforms(saved, tmp_path):
    (tmp_path / "stations.csv").write_text("station,location,channel,latitude,longitude,elevation_m\nXX.A,-1,EHZ,1,1,0")
    (station,) = read_stations(tmp_path / "stations.csv").stations
    (pick,) = read_picks(saved("station,location,channel,phase,time\nA,-1,EHZ,P,2024-05-17T08:30:12Z"))[""]
    assert (station.components[0].location, pick.channel.location) == ("-1", "-1")


@pytest.mark.parametrize("text", [DECK, CARDS, NORDIC], ids=["deck", "cards", "nordic"])
@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_encodings_and_line_ends_change_nothing(saved, text, encoding, end):
    plain = read_picks(saved(text))
    assert read_picks(saved(text.replace("\n", end), encoding)) == plain


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (DECK, "3330.00S", "3370.00S", "line 4: the latitude"),
        (DECK, "  4.000", "  4000.", "line 9: the velocity is 4000"),
        (DECK, " 1.80", "     ", "line 12: Vp/Vs"),
        (DECK, DECK[DECK.index("\n   5.") :], "", "ends before its control card"),
        (DECK, "ABCD P 4", " ***\nABCD P 4", "line 17: .*a deck of its own"),
        (CARDS, "680229 1 2 4", "690229 1 2 4", "line 6: year 1969, month 2, day 29"),
        (CARDS, "58.25", "58   ", "line 1: the P time .* unclear without a point"),
        (CARDS, "61.50", "6l.50", "line 1: the S time in columns 32-36"),
        (CARDS, "       61.50", " \t61.50", "line 1: a tab"),
        (CARDS, " S 2", " S 2" + "x" * 1000, "line 1: .*limit of 1000"),
        (NORDIC, "\n\n", "\n", "line 11: another event begins"),
        (NORDIC, "59.33", "59,33", "line 5: the second"),
        (QUAKEML, "00:00:02", "noon", "pick b: .* not a time"),
        (QUAKEML, ">0.5<", ">-1<", "timeWeight is '-1'"),
        (QUAKEML, "q:quakeml", "seiscomp", "not QuakeML"),
        (QUAKEML, "</q:quakeml>", "", "line"),
        (QUAKEML, "<q:quakeml", '<!DOCTYPE q [<!ENTITY a "b">]><q:quakeml', "DOCTYPE|entit"),
    ],
    ids=lambda value: value[:12],
)
def test_a_fault_is_refused_with_its_place(saved, text, old, new, message):
    with pytest.raises(InputError, match=f"picks.*({message})"):
        read_picks(saved(text.replace(old, new)))


def test_limits(saved, monkeypatch):
    monkeypatch.setattr(quakeml_picks, "MOST_ELEMENTS", 20)
    with pytest.raises(InputError, match="limit of 20"):
        read_picks(saved(QUAKEML))
    os.truncate(path := saved(CARDS * 10_000), cards.MOST_BYTES + 1)
    with pytest.raises(InputError, match="too large"):
        read_picks(path)


def test_the_hypo71_samples(shared):
    folder = shared / "formats/hypo71"
    (deck,), (bare,) = (read_picks(folder / name).values() for name in ("temp.inp", "all-260228-1018.p01"))
    assert deck == bare
    assert (len(deck), deck[-1]) == (16, pick(".STH", "S", "2026-02-28T10:19:09.43"))
    (other,) = read_picks(folder / "examplePHAfile.PHA").values()
    assert (len(other), other[-1]) == (8, pick(".MWHE", "S", "1999-01-31T21:20:07.36", 0.25))
    for name in ("temp.pun", "stazioni.txt"):
        with pytest.raises(InputError, match="HYPO71's output"):
            read_picks(folder / name)


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at, to = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        match rng.randrange(8):
            case 0:
                del data[at:]
            case 1:
                data[at:at] = data[to : to + rng.randrange(200)]
            case 2:
                del data[at : at + rng.randrange(20)]
            case 3:
                data[at:at] = rng.choice([b"9" * 400, b"nan", b"1e999", "²".encode(), b"\n\n", b"<a>" * 300])
            case 4:
                data[at : at + 1] = rng.randbytes(1)
            case _:
                data[at : at + 1] = bytes([rng.choice(b"0123456789 .-\n")])
    return data


def fuzz(path, seeds):
    for seed in seeds:
        rng = random.Random(seed)
        path.write_bytes(mutated(rng.choice([DECK, CARDS, NORDIC, QUAKEML, PHASENET]).encode(), rng))
        with suppress(InputError):
            found = read_pick_file(path)
            for each in (each for picks in found.events.values() for each in picks):
                assert abs(each.time_ns) < 2**63, seed
                assert 0 <= each.weight <= 1, seed
            if found.deck:
                load_picks(path, Topology())


def test_mutations_are_read_or_refused(tmp_path):
    fuzz(tmp_path / "picks", range(600))
