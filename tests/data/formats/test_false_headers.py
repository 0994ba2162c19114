"""Small files whose headers would make a reader take far too much memory or time."""

import bz2
import gzip
import tracemalloc

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from blr_keras.data import open_volume
from blr_keras.errors import InputError
from tests.data.samples import noise

VOLUME = noise((2, 6, 8), np.int8, top=100)
SURPLUS = 40 * 2**20


@pytest.fixture(autouse=True)
def little_memory():
    """Fails a test in which a reader allocates anything near `SURPLUS` bytes."""
    tracemalloc.start()
    yield
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < SURPLUS / 2


def append_packed(path, library, content):
    with library.open(path, "ab", compresslevel=1) as file:
        file.write(content)
        for _ in range(SURPLUS // 2**20):
            file.write(bytes(2**20))


@pytest.mark.parametrize(("encoding", "library"), [("gzip", gzip), ("bzip2", bz2)])
def test_nrrd_is_unpacked_no_further_than_its_header_declares(tmp_path, encoding, library):
    path = tmp_path / "a.nrrd"
    path.write_text(f"NRRD0005\ntype: uchar\ndimension: 3\nsizes: 2 6 8\nencoding: {encoding}\n\n")
    append_packed(path, library, b"")
    with pytest.raises(InputError, match="more than the 96 bytes"):
        open_volume(path).read()


def test_mrc_is_unpacked_no_further_than_its_header_declares(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", VOLUME)
    append_packed(tmp_path / "a.mrc.gz", gzip, (tmp_path / "a.mrc").read_bytes())
    np.testing.assert_array_equal(open_volume(tmp_path / "a.mrc.gz").read()[..., 0], VOLUME)


@pytest.mark.parametrize("name", ["a.mrc", "a.mrc.gz"])
def test_an_mrc_extended_header_larger_than_the_file_is_refused(tmp_path, name):
    mrcfile.write(tmp_path / "a.mrc", VOLUME)
    content = bytearray((tmp_path / "a.mrc").read_bytes())
    content[92:96] = (0x7F000000).to_bytes(4, "little")
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    with pytest.raises(InputError, match="extended header of 2130706432 bytes"):
        open_volume(tmp_path / name).read()


@pytest.mark.parametrize("field", ["SizeZ", "PlaneCount"])
def test_ome_tiff_that_declares_planes_it_lacks_is_refused(tmp_path, field):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, VOLUME, metadata={"axes": "ZYX"})
    text = tifffile.tiffcomment(path).replace(f'{field}="2"', f'{field}="100000000"')
    tifffile.tiffcomment(path, text)
    with pytest.raises(InputError, match="declares 100000000 planes, but there are 2"):
        open_volume(path).read()


@pytest.mark.parametrize(
    "description",
    ["ImageJ=1.53\nimages=100000000\nslices=100000000\n", '{"shape": [100000000, 6, 8]}'],
)
def test_other_tiff_metadata_with_too_many_planes_gives_the_pages_or_a_refusal(
    tmp_path, description
):
    tifffile.imwrite(tmp_path / "a.tif", VOLUME, description=description, metadata=None)
    try:
        source = open_volume(tmp_path / "a.tif")
    except InputError:
        return
    assert source.shape[0] <= 2


def test_deeply_nested_hdf5_groups_are_not_searched_but_can_be_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["raw"], file["loop"] = VOLUME, file
    assert open_volume(tmp_path / "a.h5").shape == (2, 6, 8, 1)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file.create_group("g/" * 3000)
    with pytest.raises(InputError, match="too deep to search"):
        open_volume(tmp_path / "a.h5")
    assert open_volume(tmp_path / "a.h5" / "raw").shape == (2, 6, 8, 1)
