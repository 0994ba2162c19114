"""Float results keep their values and their input's geometry, by libraries other than ours."""

import h5py
import nibabel
import numpy as np
import pytest
import segyio
import SimpleITK
import tifffile
import zarr

import blr_keras as blr
from blr_keras.errors import InputError
from tests.data import kinds
from tests.data.samples import AFFINE, noise
from tests.data.test_conversion import OUTPUTS, SHAPE, oblique


def values(*shape):
    """Negative and fractional, so that no type of ids could hold them."""
    return np.random.default_rng(0).normal(0, 300, shape).astype(np.float32)


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_values_read_back_from_every_format(tmp_path, kind):
    like = kinds.write(tmp_path, kind, noise(SHAPE))
    written = values(*blr.read_volume(like).shape[:3], 1)
    for extension in (".nrrd" if each == ".seg.nrrd" else each for each in OUTPUTS):
        blr.write_volume(tmp_path / f"out{extension}", written.astype(np.float64), like)
        found = blr.read_volume(tmp_path / f"out{extension}")
        assert found.dtype == np.float32
        if found.shape != written.shape:  # The format has x at the other end.
            found = found.transpose(2, 1, 0, 3)
        np.testing.assert_array_equal(found, written, extension)


@pytest.mark.parametrize("kind", [".nii.gz", ".nrrd", ".mha"])
def test_itk_places_the_values_on_an_oblique_scan(tmp_path, kind):
    image, written = oblique(tmp_path / f"in{kind}", 1), values(*SHAPE[::-1])
    for extension in (".nii", ".nrrd", ".mha"):
        blr.write_volume(tmp_path / f"out{extension}", written, tmp_path / f"in{kind}")
        found = SimpleITK.ReadImage(tmp_path / f"out{extension}")
        np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(found).T, written)
        assert found.GetSpacing() == pytest.approx(image.GetSpacing(), abs=1e-4)
        assert found.GetOrigin() == pytest.approx(image.GetOrigin(), abs=1e-4)
        assert found.GetDirection() == pytest.approx(image.GetDirection(), abs=1e-4)


def test_seismic_values_keep_their_headers(tmp_path):
    like, written = kinds.write(tmp_path, ".sgy", noise(SHAPE)), values(*SHAPE)
    blr.write_volume(tmp_path / "out.sgy", written, like)
    with segyio.open(like) as old, segyio.open(tmp_path / "out.sgy") as new:
        np.testing.assert_array_equal(segyio.tools.cube(new), written)
        assert list(map(dict, new.header)) == list(map(dict, old.header))


def test_a_stack_keeps_its_times_and_no_format_calls_the_values_labels(tmp_path):
    like, written = tmp_path / "in.tif", values(2, *SHAPE)
    tifffile.imwrite(like, noise(written.shape), imagej=True, metadata={"axes": "TZYX"})
    for extension in (".tif", ".h5", ".zarr"):
        blr.write_volume(tmp_path / f"out{extension}", written, like)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), written)
    with h5py.File(tmp_path / "out.h5") as file:
        np.testing.assert_array_equal(file["values"], written)
    assert "image-label" not in zarr.open(tmp_path / "out.zarr").attrs["ome"]


def test_several_channels_go_to_nifti_or_npy(tmp_path):
    like, written = kinds.write(tmp_path, ".nii", noise(SHAPE)), values(*SHAPE, 3)
    for name in ("out.nii.gz", "out.npy"):
        blr.write_volume(tmp_path / name, written, like)
    image = nibabel.load(tmp_path / "out.nii.gz")
    np.testing.assert_array_equal(image.get_fdata(), written)
    np.testing.assert_allclose(image.affine, AFFINE)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), written)


@pytest.mark.parametrize(
    ("kind", "name", "volume", "message"),
    [
        (".nii", "out.nii", values(1, *SHAPE, 1), "5x6x7.*batch axis"),
        (".nii", "out.nii", values(*SHAPE) * 1j, "real numbers"),
        (".nii", "out.tif", values(*SHAPE, 2), r"2 channels.*: \.nii\.gz \.npy$"),
        (".tif", "out.tif", values(*SHAPE, 2), r"2 channels.*\.npy"),
        (".tif", "out.png", values(*SHAPE), r"one of these extensions: .*\.tif"),
        ("folder", "out", values(*SHAPE), r"one of these extensions: .*\.nii"),
    ],
)
def test_what_cannot_be_written_is_refused_and_leaves_nothing(
    tmp_path, kind, name, volume, message
):
    like = kinds.write(tmp_path, kind, noise(SHAPE))
    with pytest.raises(InputError, match=message):
        blr.write_volume(tmp_path / name, volume, like)
    assert list(tmp_path.iterdir()) == [like]


def test_a_result_is_replaced_only_when_asked_and_the_input_never(tmp_path):
    like, target = kinds.write(tmp_path, ".npy", noise(SHAPE)), tmp_path / "out.npy"
    blr.write_volume(target, np.zeros(SHAPE), like)
    with pytest.raises(InputError, match="overwrite=True"):
        blr.write_volume(target, values(*SHAPE), like)
    with pytest.raises(InputError, match="replace the input"):
        blr.write_volume(like, values(*SHAPE), like, overwrite=True)
    blr.write_volume(target, values(*SHAPE), like, overwrite=True)
    np.testing.assert_array_equal(np.load(target), values(*SHAPE))
