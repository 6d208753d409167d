import re

import numpy as np
import obspy
import pytest
from obspy.core import inventory
from obspy.geodetics import gps2dist_azimuth
from obspy.io.stationxml.core import validate_stationxml

from nodes.formats.stations import read_stations, write_stations_csv
from nodes.formats.stationxml import write_stationxml
from pipeline.earth.frame import Frame
from pipeline.earth.response import Response
from pipeline.earth.stations import Component, Network, Station
from pipeline.errors import InputError
from pipeline.records import ChannelId

HEADER = "network,station,latitude,longitude,elevation_m,depth_m,polarity\n"


def saved(folder, text, name="stations.csv"):
    (folder / name).write_text(text)
    return folder / name


def test_zero_is_a_value_and_empty_is_not(tmp_path, caplog):
    rows = "XX,A,0,0,0,,\nYY,A,0,0.1,50,100,Reversed\nXX,B,,0.2,5,,\nXX,C,0.1,0.1,,,\nXX,A,0,0,0,,\n"
    first, second = read_stations(saved(tmp_path, HEADER + rows)).stations
    assert (first.name, first.depth_km, first.reversed) == ("XX.A", 0, False)
    assert (second.name, second.depth_km, second.burial_km, second.reversed) == ("YY.A", 0.05, 0.1, True)
    assert (second.x_km - first.x_km) * 1000 == pytest.approx(gps2dist_azimuth(0, 0, 0, 0.1)[0], abs=0.01)
    [message] = caplog.messages
    assert "XX.B (line 4), XX.C (line 5)" in message


def test_zero_zero_far_from_the_rest_means_unknown(tmp_path, caplog):
    network = read_stations(saved(tmp_path, HEADER + "XX,A,64,-21,0\nXX,B,0,0,0\n"))
    assert [station.code for station in network.stations] == ["A"]
    assert "XX.B" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "XX,A,120,35,0\n", "line 2: latitude is 120"),
        (HEADER + "XX,A,35,120,0\nXX,A,36,120,0\n", "line 3: XX.A has another position.*line 2"),
        (HEADER + "XX,A,,,\n", "no station has all three coordinates: XX.A"),
        ("station,x_m,y_m\nA,1,2\n", "no column z_m"),
        ("<FDSNStationXML><Network>", "not well-formed XML.*line 1"),
        ("<quakeml/>", "not StationXML"),
    ],
)
def test_a_bad_station_file_gets_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_stations(saved(tmp_path, text))


def test_local_frame_with_corrections(tmp_path, caplog):
    path = saved(tmp_path, "station,x_m,y_m,z_m\nA,1,2,3\nB,0,0,-4\n")
    delays = saved(tmp_path, "network,station,p_correction_s,s_correction_s\nXX,B,0.1,\nXX,Q,1,1\n", "delays.csv")
    network = read_stations(path, Frame(46, 8), delays)
    assert network.frame == Frame(46, 8, local=True)
    assert network.positions_km.tolist() == [[0.001, 0.002, -0.003], [0, 0, 0.004]]
    assert network.corrections_s.tolist() == [[0, 0], [0.1, 0]]
    assert "XX.Q" in caplog.text


def test_stationxml_places_each_sensor_by_its_epoch(tmp_path, caplog):
    swap = obspy.UTCDateTime(2020, 1, 1)
    channels = [
        inventory.Channel("HHZ", "00", 10, 20, 50, 0, dip=-90, end_date=swap),
        inventory.Channel("HHZ", "00", 10, 20, 50, 0, dip=90, start_date=swap, end_date=obspy.UTCDateTime(2599, 1, 1)),
        inventory.Channel("HNZ", "20", 10.00001, 20, 50, 0, dip=-90),
        inventory.Channel("HHZ", "10", 10, 20, -50, 100, dip=-90),
        inventory.Channel("LDO", "", 10.01, 20, 50, 0),
    ]
    stations = [
        inventory.Station("A", 10, 20, 50, channels),
        inventory.Station("B", 10.1, 20, 0, start_date=swap),
        inventory.Station("B", 10.2, 20, 7, end_date=swap),
        inventory.Station("LOST", 11.25, 20, 0),
        inventory.Station("C", 10, 20.1, 50, [inventory.Channel("HHZ", "", 11.25, 20.1, 50, 200)]),
    ]
    path = tmp_path / "stations"
    inventory.Inventory([inventory.Network("XX", stations)]).write(str(path), "STATIONXML")
    path.write_text(re.sub(r"<Latitude[^>]*>11.25</Latitude>", "", path.read_text()))
    network = read_stations(path)
    assert [(each.code, each.depth_km, len(each.components)) for each in network.stations] == [
        ("A", -0.05, 3),
        ("A", 0.05, 1),
        ("C", 0.15, 1),
        ("B", 0, 0),
    ]
    assert network.find(ChannelId("XX", "A", "10", "HHZ"), swap.ns) == 1
    assert [network.upward_sign(ChannelId("XX", "A", "00", "HHZ"), swap.ns + lag) for lag in (-1, 0)] == [1, -1]
    assert all(name in caplog.text for name in ("XX.LOST", "XX.B", "XX.C"))


@pytest.mark.parametrize("local", [False, True])
def test_written_stations_read_back(tmp_path, local):
    vertical = (Component("", "HHZ", azimuth_deg=0, dip_deg=-90, rate_hz=100),)
    stations = (
        Station("XX", "A", -0.002, 0, 0.01, 0.03, components=vertical),
        Station("XX", "B", 0.002, 0, -0.02, reversed=True, components=vertical),
    )
    network, response = Network(Frame(64, -21, local), stations), Response.geophone(0.5, 0.7, 1e8)
    write_stations_csv(network, tmp_path / "s.csv")
    write_stationxml(network, tmp_path / "s.xml", response)
    assert validate_stationxml(str(tmp_path / "s.xml"))[0]
    for name in ("s.csv", "s.xml"):
        again = read_stations(tmp_path / name)
        np.testing.assert_allclose(again.positions_km, network.positions_km, atol=2e-7)
        assert [again.upward_sign(ChannelId("XX", code, "", "HHZ"), 0) for code in "AB"] == [1, -1]
    written = obspy.read_inventory(str(tmp_path / "s.xml"))[0][0][0].response
    hz = np.array([0.5, 2.0, 30.0])
    np.testing.assert_allclose(written.get_evalresp_response_for_frequencies(hz, "VEL"), response.at(hz), rtol=1e-5)


def test_stationxml_agrees_with_its_table(shared):
    xml, table = (read_stations(shared / "cases/yellowknife" / name) for name in ("stations.xml", "stations.csv"))
    places = {station.name: row for station, row in zip(table.stations, table.positions_km, strict=True)}
    np.testing.assert_allclose(xml.positions_km, [places[station.name] for station in xml.stations], atol=0.005)
