import glob
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodes.commands.options import topology_from_flags
from nodes.topology.loading import load_topology, with_overrides
from nodes.topology.schema import FilesSource, Topology
from pipeline.errors import InputError
from pipeline.simulation.settings import SimulatorSettings

SURVEY = """\
stations: meta/stations.xml
boss: {address: "[::1]:7600"}
nodes:
  NO:
    sources:
      - &first {kind: files, path: waveforms, channels: NO.1E3.00.HH?}
  00:
    sources:
      - <<: *first
        path: [a, /b]
        speed: 1e1
picker: {kind: phasenet, weights: ~/weights.onnx}
"""
SOURCE = "nodes:\n  a:\n    sources:\n      - kind: files\n        path: w\n"
SHAKE = "nodes:\n  a:\n    sources:\n      - kind: shake\n        station: AM.R1234.00\n"
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 10)}]\n" for n in range(12))


def load(folder, content, *overrides):
    path = folder / "topology.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_topology(path, overrides)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_codes_stay_text_and_paths_follow_the_file(tmp_path, encoding):
    topology = load(tmp_path, SURVEY.replace("\n", "\r\n").encode(encoding))
    channels = ("NO.1E3.00.HH?",)
    assert {name: node.sources for name, node in topology.nodes.items()} == {
        "NO": (FilesSource(path=(f"{tmp_path}/waveforms",), channels=channels),),
        "00": (FilesSource(path=(f"{tmp_path}/a", "/b"), channels=channels, speed=10.0),),
    }
    assert (topology.stations, topology.output) == (f"{tmp_path}/meta/stations.xml", f"{tmp_path}/survey")
    assert topology.picker.weights == str(Path.home() / "weights.onnx")


def test_brackets_in_the_folder_are_not_part_of_a_glob(tmp_path):
    folder = tmp_path / "run[1]"
    folder.mkdir()
    (folder / "a.mseed").touch()
    (pattern,) = load(folder, SOURCE.replace("path: w", 'path: "*.mseed"')).nodes["a"].sources[0].path
    assert glob.glob(pattern) == [str(folder / "a.mseed")]  # noqa: PTH207


def test_a_bare_section_has_its_defaults_and_null_removes_it(tmp_path):
    assert load(tmp_path, "simulator:\npicker:\n").simulator == SimulatorSettings()
    assert load(tmp_path, "simulator: {}", "simulator=null").simulator is None


@pytest.mark.parametrize(
    ("content", "line", "words"),
    [
        ("output: o\nstatons: s", 2, "unknown key 'statons'; did you mean 'stations'?"),
        ("picker:\n  treshold: 3", 2, "in picker; did you mean 'threshold'?"),
        ("associator:\n  max_depth: 3", 2, "did you mean 'max_depth_km'?"),
        ("output: o\nthreshold: 3", 2, "picker.threshold"),
        ("picker:\n  stations: s", 2, "'stations' at the top level"),
        ("picker:\n  statons: s", 2, "'stations' at the top level"),
        ("picker:\n  nope: 1", 2, "the keys there are kind"),
        ("picker.kind: default", 1, "dots are for --set"),
        ("boss: {zzz: 1}", 1, "the keys there are address, listen"),
        (SOURCE.replace("files", "simulator"), 5, "it goes with kind: files"),
        (SOURCE.replace("files", "file"), 4, "did you mean 'files'?"),
        (SOURCE.replace("kind", "knid"), 4, "did you mean 'kind'?"),
        (SOURCE.replace("kind: files", "speed: 1"), 4, "needs the key 'kind'"),
        (SOURCE.replace("path: w", "speed: 1"), 4, "nodes.a.sources.0 needs the key 'path'"),
        (SOURCE.replace("path: w", "path:\n\n# none\noutput: o"), 5, "path needs a value"),
        (SOURCE + "        speed: 0", 6, "speed must be above 0, not 0"),
        (SOURCE + "        speed: fast", 6, "must be a number, not 'fast'"),
        (SOURCE + "        speed: nan", 6, "must be a finite number"),
        (SOURCE + "        speed: 1e999", 6, "must be a finite number"),
        (SOURCE + "        speed: .inf", 6, "must be a number"),
        (SOURCE + "        speed: [1]", 6, "takes a single value, not a list"),
        (SOURCE + "        channels: []", 6, "must not be empty"),
        (SOURCE + "        channels:\n          - A.B.C.D\n          - XX.A.HHZ", 8, "four parts"),
        (SOURCE + "        channels: *.*.*.HH?", 6, "in quotes"),
        ("nodes:\n  a:\n  b:\n", 2, "nodes.a needs the key 'sources'"),
        ("nodes:\n  a:\n    sources: {kind: simulator}", 3, "`simulator` section"),
        (SOURCE.replace("  a:", "  Boss:"), 2, "names the boss"),
        (SOURCE.replace("  a:", "  ../a:"), 2, "no name for a node"),
        (SOURCE + SOURCE.replace("nodes:\n  a", "  A"), 6, "only by case"),
        ("picker: phasenet", 1, "takes `key: value` lines (kind,"),
        ("- stations", 1, "a topology takes `key: value` lines"),
        ("model: a\noutput: o\nmodel: b", 3, "'model' is given twice, first on line 1"),
        ("picker:\n  threshold: 3\n\tkind: default", 3, "no tab"),
        ("model: [a\noutput: o\n", 1, "still open"),
        ("model: a\noutput o\nstations: s\n", 2, "expected `key: value`"),
        ("picker:\n    kind: default\n  threshold: 3", 3, "indentation"),
        ("model: a\n---\nmodel: b", 2, "second YAML document"),
        ("model: !include a", 1, "tags"),
        ("model: &a [*a]", 1, "no earlier &anchor"),
        ("model: " + "[" * 200, 1, "nested more than"),
        (BOMB, 6, "with aliases written out"),
        ("model: a\n\x01", 2, "control character"),
        ("# nothing\n", 1, "empty"),
        ("associator:\n  min_depth_km: 5\n  max_depth_km: 2", 2, "min_depth_km (5) must be below max_depth_km (2)"),
        ("simulator:\n  mw_min: 2\n  mw_max: 1", 2, "must not be above mw_max"),
        ("output: o\nlocator: {min_depth_km: 2, max_depth_km: 1}", 2, "greater than max_depth_km"),
        ("picker: {lowest_hz: 9, highest_hz: 9}", 1, "must be below highest_hz"),
        ("boss:\n  address: [::1]:7600", 2, "IPv6 address in quotes"),
        ("boss:\n  address: 7600", 2, "HOST:PORT"),
        ("boss:\n  address: 127.0.0.300:7600", 2, "HOST:PORT"),
        ("boss:\n  web: localhost:70000", 2, "from 1 to 65535"),
        ("boss:\n  address: boss.example:7600", 2, "not loopback"),
        ("boss:\n  listen: 0.0.0.0:7600", 2, "not loopback"),
        ("boss:\n  listen: '[::]:7600'", 2, "not loopback"),
        ("boss:\n  feed: '*:7601'", 2, "needs security.keys: run `asp keys`"),
        ("boss:\n  address: '*:7600'", 2, "* goes in boss.listen"),
        ("boss:\n  address: _boss:7600", 2, "HOST:PORT"),
        ("security:\n  keys: k\n  allow_unencrypted: true", 3, "contradicts security.keys"),
        ("boss:\n  address: localhost:7600\n  feed: 127.0.0.1:7600", 3, "port 7600, as has boss.address"),
        ("boss:\n  listen: 0.0.0.0:7600\n  feed: 127.0.0.1:7600", 3, "port 7600, as has boss.listen"),
        ("nodes:\n  a:\n    sources: {kind: seedlink, address: localhost}", 3, "usual port is 18000"),
        ("nodes:\n  a:\n    sources: {kind: seedlink, address: '*:18000'}", 3, "the server's host"),
        (SHAKE.replace("AM.R1234.00", "R1234"), 5, "NET.STA.LOC"),
        (SHAKE.replace("R1234", "R*"), 5, "NET.STA.LOC"),
        (SHAKE + "        listen: 8888", 6, "HOST:PORT"),
        (SHAKE + "        sender: rs.local", 6, "IP address"),
        (SHAKE + "        listen: 0.0.0.0:8888\nsecurity: {keys: k}", 6, "set `sender`"),
        (SHAKE + "      - {kind: shake, station: AM.R5678.00}", 6, "port 8888, as has nodes.a.sources.0.listen"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_each_fault_is_one_line_that_names_its_place(tmp_path, content, line, words):
    with pytest.raises(InputError) as raised:
        load(tmp_path, content)
    message = str(raised.value)
    assert message.startswith(f"{tmp_path}/topology.yaml, line {line}: ")
    assert words in message
    assert "\n" not in message


@pytest.mark.parametrize(
    ("content", "warnings"),
    [
        ("boss: {address: 'boss.example:7600', listen: '*:7600', feed: '*:7601'}\nsecurity: {keys: k}", 0),
        ("boss: {address: 'boss.example:7600', feed: '*:7601'}\nsecurity: {allow_unencrypted: true}", 1),
        ("boss: {address: '127.0.0.1:7600', feed: '127.0.0.2:7600'}\nsecurity: {allow_unencrypted: true}", 0),
        ("boss: {address: '127.0.0.1:7600', listen: '127.0.0.1:7700', feed: '127.0.0.1:7600'}", 0),
        (SHAKE + "        listen: 0.0.0.0:8888\n        sender: 192.0.2.7", 0),
        (SHAKE + "        listen: 0.0.0.0:8888\nsecurity: {allow_unencrypted: true}", 1),
        (SHAKE + SHAKE.replace("nodes:\n  a", "  b").replace("R1234.00", "R5678."), 0),
    ],
)
def test_an_open_address_is_allowed_with_keys_or_with_one_warning(tmp_path, caplog, content, warnings):
    load(tmp_path, content)
    assert len(caplog.messages) == caplog.text.count("allow_unencrypted is on") == warnings


def test_overrides_reach_any_key_and_their_paths_follow_the_working_directory(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    topology = load(
        tmp_path,
        SURVEY,
        "model=m#1.csv",
        "boss.address=[::1]:7700",
        "nodes.NO.sources.0.channels=*.*.*.HH?",
        "nodes.00.sources[0].path.2=../c",
        "nodes.00.sources.0.speed=",
        "nodes.7.sources.0.kind=simulator",
        "simulator.seed=3",
        "anchor={latitude: 1, longitude: -2}",
    )
    assert topology.model == f"{tmp_path}/here/m#1.csv"
    assert topology.boss.address == "[::1]:7700"
    assert topology.nodes["NO"].sources[0].channels == ("*.*.*.HH?",)
    paths = (f"{tmp_path}/a", "/b", f"{tmp_path}/c")
    assert topology.nodes["00"].sources == (FilesSource(path=paths, channels=("NO.1E3.00.HH?",)),)
    assert (len(topology.nodes["7"].sources), topology.simulator.seed, topology.anchor.longitude) == (1, 3, -2)
    assert with_overrides(topology, []) == topology


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("picker.kind", "expected KEY=VALUE"),
        ("piker.kind=default", "did you mean 'picker'?"),
        ("picker.threshold=-1", "must be above 0"),
        ("picker.kind.x=1", "single value"),
        ("nodes.NO.sources.5.speed=1", "not a position"),
        ("nodes.NO.sources.speed=1", "not a position"),
        ("nodes.new.sources.0.speed=1", "needs the key 'kind'"),
        ("anchor=3", "takes `key: value` lines"),
    ],
)
def test_a_bad_override_is_quoted(tmp_path, assignment, words):
    with pytest.raises(InputError) as raised:
        load(tmp_path, SURVEY + "anchor: {latitude: 1}", assignment)
    assert str(raised.value).startswith(f"--set {assignment}: ")
    assert words in str(raised.value)


def test_flags_make_a_topology(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    topology = topology_from_flags(Path("null"), None, Path("out"), ["picker.threshold=4"], ["w", Path("/x")])
    assert (topology.stations, topology.model, topology.output) == (f"{tmp_path}/null", None, f"{tmp_path}/out")
    assert topology.nodes["local"].sources[0].path == (f"{tmp_path}/w", "/x")
    assert topology.picker.threshold == 4


@given(st.lists(st.tuples(st.integers(0, len(SURVEY)), st.integers(0, 4), st.text(":-[]{}&*!|>'\"%@#?,\\\n\t 0x"))))
def test_a_damaged_file_loads_or_is_refused_by_line(tmp_path_factory, edits):
    text = SURVEY
    for start, length, new in edits:
        text = text[:start] + new + text[start + length :]
    try:
        outcome = load(tmp_path_factory.getbasetemp(), text)
    except InputError as error:
        outcome = str(error)
    assert isinstance(outcome, Topology) or "topology.yaml, line " in outcome
