"""The cache of compiled code, as separate processes meet it."""

import os
import subprocess
import sys

import pytest

from nodes import compiling

CALLER = """
import logging, sys
logging.basicConfig(level=logging.INFO, stream=sys.stdout)
from callee import inner
from nodes.compiling import take_turns
from pipeline.compiled import compiled
take_turns()

@compiled
def outer(x):
    return inner(x) + 1

print(outer(1))
"""
CALLEE = "from pipeline.compiled import inlined\nSTEP = {}\n@inlined\ndef inner(x):\n    return x {} STEP\n"


@pytest.fixture
def run(tmp_path):
    """Each process's answer, and whether it compiled."""

    def run(step, operator, processes=1, **environment):
        (tmp_path / "caller.py").write_text(CALLER)
        (tmp_path / "callee.py").write_text(CALLEE.format(step, operator))
        command = [sys.executable, "-B", tmp_path / "caller.py"]
        environment = {**os.environ, "NUMBA_CACHE_DIR": "", **environment}
        started = [subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) for _ in range(processes)]
        outputs = [each.communicate(timeout=120)[0] for each in started]
        return sorted((int(output.split()[-1]), b"Compiling" in output) for output in outputs)

    return run


def test_one_of_two_processes_compiles_and_a_change_in_another_file_is_noticed(run, tmp_path):
    assert run(10, "+", processes=2) == [(12, False), (12, True)]
    assert run(20, "+") == [(22, True)]
    assert run(20, "*") == [(21, True)]
    for path in tmp_path.glob("__pycache__/*.nb?"):
        path.write_bytes(path.read_bytes()[:30])
    assert run(20, "*") == [(21, True)]
    assert run(20, "*") == [(21, False)]


def test_it_runs_with_nowhere_to_write(run, tmp_path):
    (tmp_path / "__pycache__").touch()  # a file in the way stops even root
    assert run(10, "+", HOME=str(tmp_path / "__pycache__"), XDG_CACHE_HOME=str(tmp_path / "__pycache__")) == [
        (12, True)
    ]


@pytest.mark.parametrize(("mode", "used"), [(None, True), (0o777, False)])
def test_a_read_only_install_uses_a_temporary_folder_if_that_is_private(tmp_path, monkeypatch, mode, used):
    folder = tmp_path / f"asp-compiled-{os.getuid()}"
    if mode:
        folder.mkdir()
        folder.chmod(mode)
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")
    monkeypatch.setattr("os.access", lambda *_: False)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    compiling.choose_cache_folder()
    assert os.environ["NUMBA_CACHE_DIR"] == (str(folder) if used else "")
