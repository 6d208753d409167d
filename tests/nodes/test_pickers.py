"""Loading the neural picker's model, and runs with the real one."""

import csv
import socket
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from nodes.pickers import load_model, picker_factory
from pipeline.errors import InputError
from pipeline.picking.settings import PickerSettings

onnxruntime = pytest.importorskip("onnxruntime")
ASP = [sys.executable, "-m", "nodes"]


@pytest.fixture
def weights(shared):
    return str(shared / "phasenet" / "phasenet_190703.onnx")


def neural(weights, **more):
    return picker_factory(PickerSettings(kind="phasenet", weights=weights and str(weights), **more))


def test_the_model_answers_as_its_authors_graph_does(shared, weights):
    reference, model = np.load(shared / "phasenet" / "reference_io.npz"), load_model(weights)
    assert model is load_model(weights)
    for window, answer in zip(reference["input"], reference["output"], strict=True):
        assert model(window) == pytest.approx(answer, abs=1e-4)


def test_the_default_picker_does_not_load_the_runtime():
    code = "import sys, nodes.pickers as p; p.picker_factory(p.PickerSettings()); print('onnxruntime' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_what_is_missing_is_named(tmp_path, monkeypatch, caplog):
    (tmp_path / "text.onnx").write_text("not a model")
    (tmp_path / "empty.onnx").touch()
    for path, cause in (
        (None, "needs an ONNX file"),
        (tmp_path / "absent.onnx", "absent.onnx: cannot read"),
        (tmp_path, "cannot read"),
        (tmp_path / "text.onnx", "text.onnx: picker.weights is no ONNX model"),
        (tmp_path / "empty.onnx", "empty.onnx: picker.weights is no ONNX model"),
    ):
        with pytest.raises(InputError, match=cause):
            neural(path)
    with pytest.raises(InputError, match="must be below 1"):
        neural("any.onnx", threshold=3)
    picker_factory(PickerSettings(weights="any.onnx"))
    assert "picker.weights is not used" in caplog.text
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(InputError, match=r"pip install 'asp-seismic\[phasenet\]'"):
        neural(tmp_path / "text.onnx")


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda x: x.reshape(7), "must run on"),
        (lambda x: x[:, :2], r"gives \[1, 2, 3000\]"),
        (lambda x: x, "not probabilities"),
        (lambda x: 0 * x + [[0], [0], [1]], "rows must be noise, P and S"),
    ],
)
def test_another_kind_of_model_is_refused(tmp_path, monkeypatch, answer, cause):
    inputs = [SimpleNamespace(name="x", type="tensor(float)", shape=[7])]
    session = SimpleNamespace(get_inputs=lambda: inputs, run=lambda _, given: [answer(given["x"])])
    monkeypatch.setattr(onnxruntime, "InferenceSession", lambda *_, **__: session)
    (tmp_path / "other.onnx").touch()
    with pytest.raises(InputError, match=cause):
        neural(tmp_path / "other.onnx")


@pytest.mark.parametrize("command", ["check", "run"])
def test_bad_weights_are_refused_once_before_any_work(tmp_path, command):
    (tmp_path / "bad.onnx").write_text("not a model")
    (tmp_path / "t.yaml").write_text(
        "simulator: {}\npicker: {kind: phasenet, weights: bad.onnx}\n"
        "nodes: {a: {sources: [{kind: simulator}]}, b: {sources: [{kind: simulator}]}}\n"
    )
    done = subprocess.run([*ASP, command, "t.yaml"], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert "bad.onnx: picker.weights is no ONNX model" in line
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bad.onnx", "t.yaml"]


def test_a_node_uses_the_weights_at_its_own_path(tmp_path, shared, weights):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    case = shared / "cases" / "corinth"
    (tmp_path / "t.yaml").write_text(
        f"stations: {case}/stations.csv\nmodel: {case}/model.csv\noutput: out\nboss: {{address: '127.0.0.1:{port}'}}\n"
        "picker: {kind: phasenet, weights: elsewhere.onnx}\n"
        f"nodes: {{a: {{sources: [{{kind: files, path: {case}/waveforms}}]}}}}\n"
    )
    run = [*ASP, "run", "t.yaml", "--node"]
    with subprocess.Popen([*run, "boss"], cwd=tmp_path) as boss:
        try:
            subprocess.run([*run, "a", "--set", f"picker.weights={weights}"], cwd=tmp_path, check=True, timeout=200)
            assert boss.wait(200) == 0
        finally:
            boss.kill()

    def times(path):
        rows = csv.DictReader(path.read_text().splitlines())
        return np.array([row["time"].rstrip("Z") for row in rows], "datetime64[ms]")

    apart = abs(times(case / "reference" / "events.csv")[:, None] - times(tmp_path / "out" / "events.csv"))
    assert (apart.min(axis=1) < np.timedelta64(1, "s")).all()
