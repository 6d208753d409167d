import math
import subprocess
import sys

import pytest
from msgspec.structs import replace

from nodes.formats.picks import read_picks
from nodes.formats.stations import write_stations_csv
from nodes.printout.page import page
from nodes.printout.stored import new_tally
from nodes.printout.subject import Subject, picks_of
from nodes.store.folder import save_picks
from nodes.store.saving import save_catalog
from nodes.topology.printout import PrintoutSettings
from pipeline.earth.model import VelocityModel
from pipeline.errors import InputError
from pipeline.records import Disturbance
from pipeline.sizes import Estimate, Magnitude, Size, SourceFigures, Spectra, Spectrum
from pipeline.source.tally import means_of
from tests.nodes.printout.made import FIGURE_5, NETWORK, START_NS, event, pick, plain_event, trigger
from tests.nodes.printout.reading import events_in, section, table
from tests.tables import rows

SOURCE = ("MOMENT (dyn*cm)", "RADIUS (cm)", "STR D (bar)", "DISPL (cm)")


def printed(finding, modes="ABCDEFGH", **settings):
    settings = PrintoutSettings(modes=modes, **settings)
    tally = new_tally(settings)
    tally.add(means_of(picks_of(finding)))
    return page(Subject(finding, NETWORK, VelocityModel(), settings), tally)


def by_station(text, title):
    return {row["STATION"][3:]: row for row in table(text, title, "STATION")}


def test_figure_5_source_parameters():
    text = printed(event(), density_g_cm3=2.6)
    expected = {
        ("P", "W1"): (4.194e20, 18332, 29.782, 1.7664),
        ("P", "W2"): (1.116e20, 9929.6, 49.916, 1.6037),
        ("P", "W3"): (None, 9166.4, 61.568, 1.8259),
        ("P", "W4"): (3.112e20, 11916, 80.512, 3.1040),
        ("S", "W2"): (8.3984e19, 7788, 77.796, 1.9604),
        ("S", "W3"): (8.3024e19, 7577.6, 83.400, 2.0468),
    }
    for (phase, code), values in expected.items():
        row = by_station(text, f"FFT {phase} STATION DATA")[code]
        for column, value in zip(SOURCE, values, strict=True):
            assert value is None or row[column] == pytest.approx(value, rel=0.0025)
    (mean,) = table(text, "FFT P AVERAGE DATA")
    assert list(mean.values()) == pytest.approx([4, 2.376e20, 12336, 55.444, 2.0750, 2.6460], rel=0.0025)


def test_figure_5_location_polarity_and_raw_values():
    text = printed(event())
    assert table(text, "LOCATION")[0]["DELTA (s)"] == -1.897
    assert list(table(text, "LOCATION", "X0 (km)")[0].values())[:3] == [4.8132, 1.8786, 9.3776]
    first = by_station(text, "LOCATION")["W1"]
    assert list(first.values())[1:] == [10.347, 340.5, 25.0, pytest.approx(2.1 - 10.347 / 5, abs=2e-4), None]
    # W2 is wired backwards: in the figure too its PP is +62 in the raw data and -62 under POLARITY.
    assert [row["PP"] for row in table(text, "POLARITY")] == [9, 192.99, -62, 69]
    raw = table(text, "DEBUG PRINTOUT (RAW DATA)")[2]
    assert list(raw.values()) == ["XX.W2..EHZ", 0.203, 62, 1715.8, 39, 64, 18.748, 0.2722, 2.3446]
    assert list(by_station(text, "FFT S RAW DATA")["W2"].items())[1:] == [
        ("F0 (Hz)", 14.062),
        ("LPL (um*s)", 1.0059),
        ("GAMMA", 2.6924),
    ]
    (count,) = table(text, "EVENT COUNT")
    assert list(count.values()) == [1, 2.145, 2704.7, 3103.9, "XX.W4", 0, 0, 1, 0]


def test_only_the_modes_asked_for_are_printed_in_that_order():
    headings = [line[:3] for line in printed(event(), "h, d b").splitlines() if line.startswith("(")]
    assert headings == ["(H)", "(H)", "(D)", "(B)"]


def test_poor_and_uncalibrated_spectra_are_left_out_by_name():
    raw = replace(FIGURE_5[1].worker, fit=replace(FIGURE_5[1].worker.fit, calibrated=False))
    text = printed(event((FIGURE_5[0], replace(FIGURE_5[1], worker=raw), *FIGURE_5[2:])), pqmin=16, sqmin=100)
    assert list(by_station(text, "FFT P STATION DATA")) == ["W4", "W3"]
    assert "Left out (PQ below PQMIN = 16): XX.W1\n" in section(text, "FFT P STATION DATA")
    assert "Left out (no instrument response): XX.W2\n" in section(text, "FFT P STATION DATA")
    assert "LPL (count*s^2)" in section(text, "FFT P RAW DATA")
    assert table(text, "FFT P AVERAGE DATA")[0]["PFNUM"] == 2
    assert section(text, "FFT S AVERAGE DATA") == "  Left out (SQ below SQMIN = 100): XX.W3 XX.W2\n"


def test_a_pp_against_the_catalogues_first_motion_is_pointed_out():
    for motion in (0.9, -0.9):
        text = printed(event((replace(FIGURE_5[0], first_motion=motion), *FIGURE_5[1:])), "E")
        assert (by_station(text, "POLARITY")["W1"]["FIRST MOTION"], "go by" in text) == (motion, motion < 0)


def test_an_unused_time_is_marked_and_stays_out_of_the_rms():
    text = printed(event((*FIGURE_5[:5], replace(FIGURE_5[5], weight=0.0))), "D")
    stations = by_station(text, "LOCATION")
    assert stations["W3"]["S RES (s)"] == f"({4.23 - 10.156 * 1.7 / 5:.4f})"
    assert table(text, "LOCATION", "X0 (km)")[0]["RMS(SRES) (s)"] == stations["W2"]["S RES (s)"]


def test_an_unlocated_trigger_gets_the_modes_that_need_no_hypocentre():
    text = printed(replace(trigger(0), picks=FIGURE_5))
    assert "Not located: too far\n" in text
    assert [line[1] for line in text.splitlines() if line.startswith("(")] == list("ABCEFF")


def test_other_pickers_show_what_the_catalogue_has_and_say_what_it_lacks():
    picks = (pick("W1", "P", 2, first_motion=-0.8), pick("W2", "P", 2.1, first_motion=0.1), pick("W1", "S", 3.25))
    own = SourceFigures(moment_n_m=Estimate(2e10), corner_hz=Estimate(30.0), corner_bound="above")
    spectra = Spectra(
        mw=Magnitude(kind="Mw"),
        p=SourceFigures(moment_n_m=Estimate(3e10), radius_m=Estimate(50.0), stress_drop_pa=Estimate(2e5)),
        stations=(
            Spectrum(channel=picks[0].channel, phase="P", plateau_m_s=Estimate(4e-9), figures=own),
            Spectrum(channel=picks[2].channel, phase="S", reason="clipped"),
        ),
    )
    text = printed(replace(event(picks), size=Size(ml=Magnitude(kind="ML"), md=Magnitude(kind="Md"), spectra=spectra)))
    assert list(table(text, "EVENT COUNT")[0].values()) == [1, 1.25, None, None, "XX.W1", 0, 1, 0, 0]
    assert table(text, "POLARITY") == [{"STATION": "XX.W1", "PP": None, "FIRST MOTION": -0.8}]
    assert list(table(text, "FFT P RAW DATA")[0].values()) == ["XX.W1", ">30", 0.004, None]
    assert table(text, "FFT P STATION DATA")[0]["MOMENT (dyn*cm)"] == 2e17
    assert list(table(text, "FFT P AVERAGE DATA")[0].values()) == [1, 3e17, 5000, 2, None, None]
    assert "Left out (clipped): XX.W1" in section(text, "FFT S RAW DATA")
    for title in ("DEBUG PRINTOUT (RAW DATA)", "EVENT COUNT", "RUNNING B-VALUES", "POLARITY", "FFT S AVERAGE DATA"):
        assert "only picker.kind asp" in section(text, title)
    assert "None: no spectrum was measured." in section(printed(event(picks)), "FFT P RAW DATA")


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    folder = tmp_path_factory.mktemp("catalogue")
    spike = Disturbance(time_ns=START_NS + 5 * 10**9, kind="spike", reason="at once", stations=("XX.W1",))
    events = [plain_event(0, 10.0, 0.5), plain_event(20, 100.0, None), plain_event(60, 100.0), event(time_s=80)]
    save_catalog(folder, NETWORK, VelocityModel(), events, [spike, trigger(40, 1000.0)])
    return folder


def asp(*arguments):
    command = [sys.executable, "-m", "nodes", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def asp_print(*arguments):
    return asp("print", *arguments)


def test_a_stored_catalogue_is_printed_with_running_counts(catalogue):
    pages = events_in(asp_print(catalogue).stdout)
    assert [table(each, "EVENT COUNT")[0]["TOTAL EVENTS"] for each in pages] == [1, 2, 3, 4, 5]
    assert list(table(pages[3], "EVENT COUNT")[0].values())[-4:] == [1, 1, 0, 1]
    assert table(pages[2], "RUNNING B-VALUES")[0]["BP"] is None
    b = pytest.approx(math.log10(math.e), rel=1e-4)  # 10, 1000 and 100 are a decade above their least, on average
    assert list(table(pages[3], "RUNNING B-VALUES")[0].values()) == [3, b, b, 3, b, b]

    name = rows(catalogue / "events.csv")[2]["event_id"]
    (one,) = events_in(asp_print(catalogue, "--event", name, "--modes", "c", "--set", "printout.nb=2").stdout)
    assert (table(one, "RUNNING B-VALUES")[0]["BP"], "(B)" in one) == (pytest.approx(0.86859), False)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--event", "7"], "no such final event"),
        (["--modes", "BX"], "letters from A to H"),
        (["--set", "picker.kind=asp"], "only `printout` keys"),
    ],
)
def test_bad_flags_get_one_message(catalogue, arguments, words):
    result = asp_print(catalogue, *arguments)
    assert (result.returncode, result.stdout, result.stderr.count("\n"), words in result.stderr) == (2, "", 1, True)


def test_a_folder_without_a_catalogue_is_refused_and_left_alone(tmp_path):
    result = asp_print(tmp_path)
    assert (result.returncode, "no catalog.sqlite" in result.stderr, list(tmp_path.iterdir())) == (2, True, [])


@pytest.mark.parametrize("command", ["associate", "locate"])
def test_commands_that_take_picks_print_by_the_preset_with_the_workers_values(tmp_path, command):
    write_stations_csv(NETWORK, tmp_path / "stations.csv")
    save_catalog(tmp_path / "a", NETWORK, VelocityModel(), [event()])
    flags = ["--stations", tmp_path / "stations.csv", "--out", tmp_path / "b", "--set", "preset=asp-1981"]
    result = asp(command, tmp_path / "a" / "picks.csv", *flags)
    assert result.returncode == 0, result.stderr
    (text,) = events_in(result.stdout)
    assert table(text, "EVENT COUNT")[0]["PAAV"] == 2704.7
    assert by_station(text, "POLARITY")["W2"]["PP"] == -62


def test_the_workers_values_are_in_the_tables_and_read_back(catalogue, tmp_path):
    assert tuple(list(read_picks(catalogue / "picks.csv").values())[-1]) == FIGURE_5
    assert tuple(read_picks(catalogue / "disturbance_picks.csv")[""]) == trigger(40, 1000.0).picks
    (time,) = {row["disturbance_time"] for row in rows(catalogue / "disturbance_picks.csv")}
    assert time == rows(catalogue / "disturbances.csv")[1]["time"]

    raw = replace(FIGURE_5[0].worker, fit=replace(FIGURE_5[0].worker.fit, calibrated=False))
    loose, path = [replace(FIGURE_5[0], worker=raw), pick("W2", "P", 3)], tmp_path / "picks.csv"
    save_picks(tmp_path, loose)
    assert read_picks(path) == {"": loose}
    assert (rows(path)[0]["worker_level_um_s"], rows(path)[0]["worker_level_count_s2"]) == ("", "0.99201")
    path.write_text(path.read_text().replace(",10.156,", ",,"))
    with pytest.raises(InputError, match="line 2: worker_corner_hz has no value"):
        read_picks(path)
