"""A copy of just the files that a source lists opens as the same image."""

import shutil

import h5py
import numpy as np
import pytest
import SimpleITK
import zarr

from blr_keras.data import open_volume
from tests.data import kinds
from tests.data.formats.test_file_sets import write_ome_set
from tests.data.formats.test_medical import write_nrrd
from tests.data.samples import noise, write_folder

VOLUME = noise((5, 6, 7))


def write_detached(folder):
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(VOLUME), folder / "a.mhd")
    return folder / "a.mhd"


def write_linked(folder):
    with h5py.File(folder / "b.h5", "w") as inner, h5py.File(folder / "a.h5", "w") as outer:
        inner["values"], outer["raw"] = VOLUME, h5py.ExternalLink("b.h5", "values")
    return folder / "a.h5" / "raw"


def write_group(folder):
    group = zarr.create_group(folder / "a.zarr", zarr_format=2)
    group.create_group("g").create_array("raw", data=VOLUME, chunks=(2, 4, 7))
    group["private"] = np.arange(3)
    return folder / "a.zarr"


WRITERS = {
    **{kind: lambda x, kind=kind: kinds.write(x, kind, VOLUME) for kind in kinds.KINDS},
    "nhdr": lambda x: write_nrrd(x / "a.nhdr", VOLUME),
    "mhd": write_detached,
    "linked": write_linked,
    "group": write_group,
    "ome set": lambda x: write_ome_set(x / "set", [VOLUME[..., None]]),
    "channels": lambda x: write_folder(
        x / "f", {f"t{t}_ch{c}.png": VOLUME[t + c] for t, c in np.ndindex(3, 2)}
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_the_listed_files_are_enough_and_hold_nothing_else(tmp_path, kind):
    (old := tmp_path / "old").mkdir()
    path = WRITERS[kind](old)
    for folder in [old, *filter(lambda x: x.is_dir(), old.rglob("*"))]:
        (folder / "private.csv").write_text("name")
    source = open_volume(path)
    for file in source.files:
        assert "private" not in str(file.relative_to(old))
        (copy := tmp_path / "new" / file.relative_to(old)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, copy)
    copied = open_volume(tmp_path / "new" / path.relative_to(old))
    np.testing.assert_array_equal(copied.read(), source.read())
