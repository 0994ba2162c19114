"""The command that a missing library's message gives."""

import shlex
import sys

from blr_keras import errors
from tests import processes


def listed(extra):
    lines = (processes.ROOT / f"requirements-{extra}.txt").read_text().splitlines()
    return [line for line in lines if not line.startswith("#")]


def test_it_installs_the_extra_s_libraries_into_the_running_python(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/my env/bin/python")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: True)
    words = shlex.split(errors.install_command(extra="formats"))
    assert words == [sys.executable, "-m", "pip", "install", *listed("formats")]

    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    words = shlex.split(errors.install_command("av"))
    assert words == ["uv", "pip", "install", "--python", sys.executable, "av"]


def test_outside_a_clone_it_reads_the_installed_metadata(tmp_path, monkeypatch):
    (tmp_path / "blr_keras-1.dist-info").mkdir()
    (tmp_path / "blr_keras-1.dist-info/METADATA").write_text(
        "Name: blr-keras\n"
        "Requires-Dist: numpy>=2\n"
        'Requires-Dist: zarr>=3.1; extra == "formats"\n'
        'Requires-Dist: tensorflow[and-cuda]; sys_platform == "linux" and extra == "gpu"\n'
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(errors, "__file__", str(tmp_path / "blr_keras/errors.py"))
    assert errors.install_command(extra="formats").endswith(' "zarr>=3.1"')
    assert errors.install_command(extra="gpu").endswith(' "tensorflow[and-cuda]"')
