"""NIfTI, TIFF, .npy and SEG-Y, and what holds for every format."""

import gzip
import sys

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from blr_keras.data import array_source, open_volume
from blr_keras.errors import InputError
from tests.data.samples import AFFINE, FORMATS, noise, write_nifti, write_segy, write_volume


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("shape", [(1, 9, 7), (2, 5, 3), (3, 11, 4), (6, 7, 13)])
def test_odd_and_thin_volumes_are_read_as_they_are(tmp_path, kind, shape):
    volume = noise(shape)
    path = write_volume(tmp_path / "é x", kind, volume)
    np.testing.assert_array_equal(open_volume(path).read(), volume[..., None])
    np.testing.assert_array_equal(open_volume(path, max_frames=2).read(), volume[:2, ..., None])


@pytest.mark.parametrize("kind", FORMATS[1:])
@pytest.mark.parametrize("share", [0, 0.02, 0.6])
def test_a_truncated_or_empty_file_is_named(tmp_path, kind, share):
    path = write_volume(tmp_path / "cut", kind, noise((20, 17, 31)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"cut{kind}"):
        open_volume(path).read()


@pytest.mark.parametrize("kind", FORMATS[2:])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_voxels_that_are_not_finite_are_refused(tmp_path, kind, value):
    volume = np.zeros((3, 5, 6), np.float32)
    volume[2, 1, 1] = value
    with pytest.raises(InputError, match=rf"bad{kind} holds NaN or Inf values \(frame 2\)"):
        open_volume(write_volume(tmp_path / "bad", kind, volume)).read()


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros(4), "shape"),
        (np.zeros((0, 4, 4)), "not empty"),
        (np.zeros((2, 4, 4), complex), "real numbers"),
        (np.full((2, 4, 4), np.nan), "NaN"),
    ],
)
def test_arrays_get_the_same_checks(array, cause):
    with pytest.raises(InputError, match=cause):
        array_source(array).read()


def test_missing_paths_unknown_formats_and_zero_frames_are_refused(tmp_path):
    (tmp_path / "a.doc").write_text("text")
    with pytest.raises(InputError, match="does not exist"):
        open_volume(tmp_path / "absent.nii")
    with pytest.raises(InputError, match="not known from its extension"):
        open_volume(tmp_path / "a.doc")
    with pytest.raises(InputError, match="--max_frames"):
        open_volume(tmp_path, max_frames=0)


def test_a_missing_library_gives_its_install_command(tmp_path, monkeypatch):
    path = write_nifti(tmp_path / "a.nii", noise((2, 3, 4)))
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(InputError, match=r"pip install .*nibabel"):
        open_volume(path)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [">u2", "<f8"])
def test_npy_is_read_in_any_order_and_byte_order(tmp_path, order, dtype):
    volume = noise((4, 5, 6, 7), dtype, top=4096)
    np.save(tmp_path / "a.npy", np.asarray(volume, order=order))
    read = open_volume(tmp_path / "a.npy", max_frames=3).read()
    assert read.dtype.isnative
    np.testing.assert_array_equal(read, volume[:3])


def test_nifti_channels_scaling_and_spacing_agree_with_nibabel(tmp_path):
    header = nibabel.Nifti1Header(endianness=">")
    header.set_data_dtype(np.int16)
    path = tmp_path / "a.nii.gz"
    nibabel.Nifti1Image(noise((4, 5, 6, 2)) / 7, AFFINE, header).to_filename(path)
    source = open_volume(path)
    assert source.geometry.spacing == (1.5, 2.0, 3.0)
    np.testing.assert_allclose(source.read(), nibabel.load(path).get_fdata(), atol=1e-5)


def test_a_compressed_nifti_is_inflated_in_one_pass(tmp_path, monkeypatch):
    source = open_volume(write_nifti(tmp_path / "a.nii.gz", noise((4, 5, 30))))
    opened, initialise = [], gzip.GzipFile.__init__
    monkeypatch.setattr(
        gzip.GzipFile, "__init__", lambda *args, **kw: opened.append(initialise(*args, **kw))
    )
    source.read()
    assert len(opened) <= 1


def test_rgb_nifti_has_three_channels(tmp_path):
    volume = noise((4, 5, 6, 3))
    voxels = volume.view([("R", "u1"), ("G", "u1"), ("B", "u1")])[..., 0]
    read = open_volume(write_nifti(tmp_path / "a.nii", voxels)).read()
    np.testing.assert_array_equal(read, volume)


@pytest.mark.parametrize(
    ("axes", "options"),
    [
        ("ZCYX", {"imagej": True}),
        ("ZCYX", {"imagej": True, "truncate": True, "byteorder": ">"}),
        ("CZYX", {"ome": True, "compression": "zlib", "photometric": "minisblack"}),
        ("ZYXS", {"photometric": "rgb"}),
        ("ZSYX", {"photometric": "rgb", "planarconfig": "separate"}),
    ],
)
def test_tiff_channels_go_last_whatever_their_place(tmp_path, axes, options):
    volume = noise((5, 6, 7, 3), np.uint16, top=4096)
    stored = volume.transpose(["ZYXC".index(axis) for axis in axes.replace("S", "C")])
    tifffile.imwrite(tmp_path / "a.tif", stored, metadata={"axes": axes}, **options)
    np.testing.assert_array_equal(open_volume(tmp_path / "a.tif").read(), volume)


@pytest.mark.parametrize("channels", [1, 2, 5])
def test_a_4d_array_saved_as_tiff_without_axes_is_channels_last(tmp_path, channels):
    volume = noise((5, 6, 7, channels))
    tifffile.imwrite(tmp_path / "a.tif", volume)
    np.testing.assert_array_equal(open_volume(tmp_path / "a.tif").read(), volume)


def test_tiff_pages_appended_one_by_one_or_lzw_compressed_are_a_stack(tmp_path):
    volume = noise((5, 6, 7))
    for page in volume:
        tifffile.imwrite(tmp_path / "appended.tif", page, append=True)
    first, *rest = map(Image.fromarray, volume)
    first.save(tmp_path / "lzw.tif", save_all=True, append_images=rest, compression="tiff_lzw")
    for name in ("appended.tif", "lzw.tif"):
        np.testing.assert_array_equal(open_volume(tmp_path / name).read()[..., 0], volume)


def test_a_tiff_with_both_time_and_depth_is_refused(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", noise((2, 5, 6, 7)), imagej=True, metadata={"axes": "TZYX"}
    )
    with pytest.raises(InputError, match="TZYX"):
        open_volume(tmp_path / "a.tif")


@pytest.mark.parametrize("endian", ["big", "little"])
def test_segy_traces_are_placed_by_their_headers(tmp_path, endian):
    cube = noise((5, 4, 6), np.float32) + 1
    cube[2], cube[0, 1] = 0, 0
    cells = [(i, x) for x in range(4) for i in range(5) if cube[i, x].any()]
    path = write_segy(tmp_path / "a.sgy", cube, cells, endian=endian)
    np.testing.assert_array_equal(open_volume(path).read()[..., 0], cube)


def test_segy_line_numbers_at_other_bytes_need_the_flag(tmp_path):
    cube = noise((3, 4, 5), np.float32)
    path = write_segy(tmp_path / "a.segy", cube, fields=(9, 21))
    with pytest.raises(InputError, match=r"bytes 189 and 193.*--segy_bytes"):
        open_volume(path)
    with pytest.raises(InputError, match="not 10,21"):
        open_volume(path, segy_bytes=(10, 21))
    np.testing.assert_array_equal(open_volume(path, segy_bytes=(9, 21)).read()[..., 0], cube)
