"""A 3D+time stack is a volume for each time, and its masks are one stack again."""

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import zarr

import blr_keras as blr
from blr_keras import data
from blr_keras.data.labels.time_points import pair_with_times
from blr_keras.errors import InputError
from tests.data.samples import AFFINE, noise

SHAPE, IDS = (3, 5, 6, 7), data.LabelMap((0, 3, 7))
OME = {"PhysicalSizeZ": 2, "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.25, "TimeIncrement": 9}
IMAGEJ = {"spacing": 2, "unit": "um", "finterval": 9}


def write(folder, kind, axes, values):
    """Stores (t, z, y, x, c) values in that order of axes. Returns the path, and any --axes."""
    path = folder / f"stack{kind}"
    values = values if "c" in axes else values[..., 0]
    stored = np.ascontiguousarray(values.transpose(["tzyxc".index(axis) for axis in axes]))
    if kind == ".tif":
        metadata = {"axes": axes.upper(), **IMAGEJ}
        tifffile.imwrite(path, stored, imagej=True, resolution=(4, 2), metadata=metadata)
    elif kind == ".ome.tif":
        metadata = {"axes": axes.upper(), **OME}
        tifffile.imwrite(path, stored, photometric="minisblack", metadata=metadata)
    elif kind == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("raw", data=stored).attrs["axes"] = axes
    elif kind == ".zarr":
        zarr.create_array(path, data=stored, dimension_names=list(axes))
    elif kind == ".npy":
        np.save(path, stored)
    elif kind == ".tiff":
        tifffile.imwrite(path, stored, photometric="minisblack")
    else:
        nibabel.save(nibabel.Nifti1Image(stored, AFFINE), path)
    return path, axes if kind in (".npy", ".tiff", ".nii.gz") else None


def read_stack(path, axes):
    return np.array([each.read()[..., 0] for each in data.open_time_points(path, axes=axes)])


KINDS = [
    *((".tif", axes) for axes in ("tzyx", "tzcyx")),
    *((".ome.tif", axes) for axes in ("tzyx", "zctyx")),
    *((kind, axes) for kind in (".h5", ".zarr", ".npy") for axes in ("tzyxc", "cztyx", "xyzt")),
    (".tiff", "tzyx"),
    (".nii.gz", "xyzt"),
]


@pytest.mark.parametrize(("kind", "axes"), KINDS)
@pytest.mark.parametrize("max_frames", [None, 4])
def test_a_stack_is_read_time_by_time_and_its_masks_are_one_stack(tmp_path, kind, axes, max_frames):
    values = noise((*SHAPE, 2 if "c" in axes else 1))
    path, flag = write(tmp_path, kind, axes, values)
    volumes = data.open_time_points(path, axes=flag, max_frames=max_frames)
    expected = values.transpose(0, 3, 2, 1, 4) if kind == ".nii.gz" else values
    np.testing.assert_array_equal([each.read() for each in volumes], expected[:, :max_frames])
    np.testing.assert_array_equal(next(volumes[2].frames(3)), expected[2, 3])

    source = volumes[-1]
    classes = noise(source.masks_shape, top=3)
    masks = tmp_path / "out" / source.masks_name
    data.write_masks(masks, np.concatenate(classes), source, IDS)
    np.testing.assert_array_equal(read_stack(masks, flag), IDS.to_ids(classes))
    if not max_frames:
        paired = pair_with_times(masks, volumes, data.LabelRules())
        labels = data.read_labels(paired[1], volumes[1], data.LabelRules(axis=0))
        np.testing.assert_array_equal(list(labels.slices.values()), classes[1])


@pytest.mark.parametrize("kind", [".tif", ".ome.tif"])
def test_a_tiffs_masks_keep_its_spacing_and_its_time_step(tmp_path, kind):
    source = data.open_time_points(write(tmp_path, kind, "tzyx", noise((*SHAPE, 1)))[0])[0]
    classes, path = noise(SHAPE, top=3), tmp_path / f"out{kind}"
    data.write_masks(path, np.concatenate(classes), source, IDS)
    assert (
        source.geometry.spacing == data.open_time_points(path)[0].geometry.spacing == (2, 0.5, 0.25)
    )
    with tifffile.TiffFile(path) as file:
        assert file.series[0].axes == "TZYX"
        assert (
            'TimeIncrement="9.0"' in file.ome_metadata
            if file.is_ome
            else file.imagej_metadata["finterval"] == 9
        )
        np.testing.assert_array_equal(file.asarray(), IDS.to_ids(classes))


@pytest.mark.parametrize("kind", [".tif", ".nii.gz"])
def test_a_stacks_masks_go_into_any_format_that_has_time(tmp_path, kind):
    is_nifti = kind == ".nii.gz"
    path, flag = write(tmp_path, kind, "xyzt" if is_nifti else "tzyx", noise((*SHAPE, 1)))
    source = data.open_time_points(path, axes=flag)[0]
    classes = noise(SHAPE, top=3)
    frames = np.concatenate(classes.transpose(0, 3, 2, 1) if is_nifti else classes)
    readers = {
        "out.nii": lambda path: np.asarray(nibabel.load(path).dataobj).T,
        "out.tiff": tifffile.imread,
        "out.h5": lambda path: h5py.File(path)["masks"][:],
        "out.zarr": lambda path: zarr.open(path)["0"][:],
    }
    for name, read in readers.items():
        data.write_masks(tmp_path / name, frames, source, IDS)
        np.testing.assert_array_equal(read(tmp_path / name), IDS.to_ids(classes))
    with pytest.raises(InputError, match="cannot hold the 3 volumes"):
        data.write_masks(tmp_path / "out.seg.nrrd", frames, source, IDS)


def test_only_the_times_that_were_drawn_on_have_labels(tmp_path):
    volumes = data.open_time_points(write(tmp_path, ".tif", "tzyx", noise((*SHAPE, 1)))[0])
    ids, path = np.zeros(SHAPE, np.uint8), tmp_path / "labels.npy"
    ids[1, 2, :3] = 1
    np.save(path, ids)
    assert list(pair_with_times(path, volumes, data.LabelRules(blank_is_unlabelled=True))) == [1]
    dense = data.LabelRules(blank_is_unlabelled=False)
    assert list(pair_with_times(path, volumes, dense)) == [0, 1, 2]
    with pytest.raises(InputError, match=r"blank at 2 of 3 times.*--sparse_labels"):
        pair_with_times(path, volumes, data.LabelRules())
    ids[0] = 255
    np.save(path, ids)
    assert list(pair_with_times(path, volumes, data.LabelRules())) == [1, 2]
    ids[0, 2] = 0
    np.save(path, ids)
    with pytest.raises(InputError, match=r"At time 0, .* pass --unlabelled_id=255"):
        pair_with_times(path, volumes, data.LabelRules())
    np.save(path, ids[1])
    with pytest.raises(InputError, match="stack of the same size"):
        pair_with_times(path, volumes, data.LabelRules())


def test_a_folder_of_labels_is_paired_by_the_times_in_its_names(tmp_path):
    volumes = data.open_time_points(write(tmp_path, ".tif", "tzyx", noise((*SHAPE, 1)))[0])
    (folder := tmp_path / "labels").mkdir()
    paths = {0: folder / "embryo7_t000_v2.npy", 2: folder / "mask 2.npy"}
    for path in paths.values():
        np.save(path, noise(SHAPE[1:], top=2))
    assert pair_with_times(folder, volumes, data.LabelRules()) == paths
    for name, message in (("t2.npy", "same time"), ("t3.npy", "from t0 to t2")):
        np.save(folder / name, noise(SHAPE[1:], top=2))
        with pytest.raises(InputError, match=message):
            pair_with_times(folder, volumes, data.LabelRules())
        (folder / name).unlink()


def test_the_simple_writer_takes_a_stack_and_replaces_its_own_zarr(tmp_path):
    like, target = write(tmp_path, ".tif", "tzyx", noise((*SHAPE, 1)))[0], tmp_path / "out.zarr"
    ids = IDS.to_ids(noise(SHAPE, top=3))
    with pytest.raises(InputError, match="of shape 3x5x6x7"):
        blr.write_masks(target, ids[0], like)
    blr.write_masks(target, ids > 0, like)
    blr.write_masks(target, ids, like, overwrite=True)
    np.testing.assert_array_equal(zarr.open(target)["0"][:], ids)
