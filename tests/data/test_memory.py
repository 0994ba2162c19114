import os
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest

from blr_keras.data import available_memory, memory, open_volume, read_labels
from blr_keras.errors import InputError
from tests.data.samples import FORMATS, noise, write_volume

UNDER_A_CAP = """
import resource, sys, nibabel, psutil
from blr_keras.data import open_volume
from blr_keras.errors import InputError

cap = psutil.Process().memory_info().vms + 100_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        open_volume(path).read()
    except InputError as error:
        print(error)
    print(open_volume(path, max_frames=2).read().shape)
"""


def run_python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    root = Path(__file__).parents[2]
    return subprocess.run(command, cwd=root, text=True, stdout=subprocess.PIPE, check=True).stdout


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_an_input_too_large_for_the_cap_is_refused_and_max_frames_helps(tmp_path):
    shape = (1000, 500, 400)
    np.lib.format.open_memmap(tmp_path / "big.npy", "w+", np.uint8, shape)
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(np.uint8)
    header.set_data_offset(352)
    (tmp_path / "big.nii").write_bytes(header.binaryblock)
    os.truncate(tmp_path / "big.nii", 352 + np.prod(shape))
    lines = run_python(UNDER_A_CAP, tmp_path / "big.npy", tmp_path / "big.nii").splitlines()
    assert "big.npy (1000x500x400x1, uint8) needs 200.6 MB" in lines[0]
    assert "big.nii (1000x500x400x1, uint8) needs 400.6 MB" in lines[2]
    assert all("--max_frames" in line for line in lines[::2])
    assert lines[1::2] == ["(2, 500, 400, 1)"] * 2


@pytest.mark.parametrize("kind", FORMATS)
def test_volumes_and_labels_are_refused_before_they_are_decoded(tmp_path, monkeypatch, kind):
    path = write_volume(tmp_path / "a", kind, noise((20, 8, 8), top=2))
    source = open_volume(path)
    monkeypatch.setattr(memory, "available_memory", lambda: 1000)
    monkeypatch.setattr(type(source), "_decode", None)
    for read in (source.read, lambda: read_labels(path, source)):
        with pytest.raises(InputError, match=r"of memory.*--max_frames"):
            read()


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/jobs/one", "", ("memory.max", "memory.current", "inactive_file")),
        (
            "5:cpu:/\n4:memory:/jobs/one",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_limit_of_a_parent_cgroup_counts(tmp_path, monkeypatch, membership, folder, names):
    limit, usage, cache = names
    parent = tmp_path / folder / "jobs"
    (parent / "one").mkdir(parents=True)
    (parent / "one" / limit).write_text("max\n")
    (parent / limit).write_text("9000\n")
    (parent / usage).write_text("5000\n")
    (parent / "memory.stat").write_text(f"anon 1\n{cache} 300\n")
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert available_memory() == 4300
