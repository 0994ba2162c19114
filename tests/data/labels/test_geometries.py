"""Random geometries in each format that holds one: labels land on their voxels, or are refused."""

import itertools

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr

from blr_keras.data import LabelMap, cases, open_volume, read_labels, write_masks
from blr_keras.errors import InputError
from tests.data.formats.test_medical import DENSE, LPS, SPACES, write_dicom, write_nrrd
from tests.data.samples import label_ids, noise, random_affine, write_nifti, write_segy

SHAPE = (12, 13, 7)  # x, y, z
FOUR_IDS = LabelMap((0, 1, 2, 3))
MILLIMETRES = {"meter": 1e3, "millimeter": 1.0, "micrometer": 1e-3, "nanometer": 1e-6}


def random_labels(rng, shape=SHAPE):
    """Returns ids that are 0 outside a box, and the box, which is often the whole volume."""
    margin = rng.choice([1, 3, 3])
    box = tuple(slice(rng.integers(margin), size - rng.integers(margin)) for size in shape)
    ids = np.zeros(shape, np.uint8)
    ids[box] = rng.integers(1, 5, ids[box].shape)
    return ids, box


def reoriented(image, rng):
    return image.as_reoriented(np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)]))


def write_placed(stem, kind, image, rng):
    """Writes a nibabel image whose affine is in millimetres, in a random unit if `kind` has any."""
    values, affine, path = np.asarray(image.dataobj), image.affine, stem.with_suffix(kind)
    if kind == ".nii":
        unit, size = [("meter", 1e3), ("mm", 1), ("micron", 1e-3)][rng.integers(3)]
        stored = nibabel.Nifti1Image(values, np.diag([1 / size] * 3 + [1]) @ affine)
        stored.header.set_xyzt_units(unit)
        stored.to_filename(path)
    elif kind == ".nrrd":
        unit, size = [("m", 1e3), ("cm", 10), ("mm", 1), ("um", 1e-3)][rng.integers(4)]
        scaled, more = np.diag([1 / size] * 3 + [1]) @ affine, {"space units": [unit] * 3}
        write_nrrd(path, values, scaled, str(rng.choice(list(SPACES))), **more)
    elif kind == ".mha":
        stored, sizes = sitk.GetImageFromArray(values.T), nibabel.affines.voxel_sizes(affine)
        stored.SetSpacing(sizes.tolist())
        stored.SetDirection(((LPS @ affine)[:3, :3] / sizes).ravel().tolist())
        stored.SetOrigin((LPS @ affine)[:3, 3].tolist())
        sitk.WriteImage(stored, path)
    else:
        write_dicom(path, values.T.astype(np.int16) + 1024, affine, rng)
    return path


def assert_labels_equal_image(labels, image):
    """The image's values are the ids, so this holds in whatever order the image is read."""
    source = open_volume(image)
    found = label_ids(read_labels(labels, source, DENSE), source.shape)
    np.testing.assert_array_equal(found, source.read()[..., 0])


PLACED = (".nii", ".nrrd", ".mha")


@pytest.mark.parametrize(
    "kinds", list(itertools.product((*PLACED, ".series"), PLACED)), ids="".join
)
@pytest.mark.parametrize("seed", range(5))
def test_reoriented_crops_in_any_unit_land_on_their_voxels(tmp_path, kinds, seed):
    rng = np.random.default_rng([seed, *map(ord, "".join(kinds))])
    ids, box = random_labels(rng)
    whole = nibabel.Nifti1Image(ids, random_affine(rng))
    image = write_placed(tmp_path / "image", kinds[0], whole, rng)
    crop = reoriented(whole.slicer[box], rng)
    assert_labels_equal_image(write_placed(tmp_path / "labels", kinds[1], crop, rng), image)

    change = np.eye(4)
    axis = rng.integers(3)
    change[axis, [axis, 3]] = [(1.5, 0), (1, 0.7 + 20 * rng.integers(2)), (1, 40)][rng.integers(3)]
    moved = nibabel.Nifti1Image(np.asarray(crop.dataobj), crop.affine @ change)
    with pytest.raises(InputError, match="resample the labels"):
        read_labels(write_placed(tmp_path / "moved", kinds[1], moved, rng), open_volume(image))


def test_a_flip_is_noticed_where_voxels_are_tiny_numbers_of_metres(tmp_path):
    whole = nibabel.Nifti1Image(noise(SHAPE, top=4), np.diag([2e-6, 2e-6, 2e-6, 1]))
    whole.header.set_xyzt_units("meter")
    whole.to_filename(tmp_path / "image.nii")
    whole.slicer[::-1].to_filename(tmp_path / "labels.nii")
    assert_labels_equal_image(tmp_path / "labels.nii", tmp_path / "image.nii")


@pytest.mark.parametrize("kind", PLACED)
@pytest.mark.parametrize("seed", range(4))
def test_labels_that_itk_saved_fit_an_image_whose_qform_and_sform_differ(tmp_path, kind, seed):
    rng = np.random.default_rng(seed)
    (ids, box), sform = random_labels(rng), random_affine(rng)
    qform = sform.copy()
    qform[:3, :] = np.linalg.qr(rng.normal(size=(3, 3)))[0] @ sform[:3]
    image = nibabel.Nifti1Image(ids, sform)
    if seed == 0:  # The same box, mirrored.
        qform, box = image.slicer[::-1].affine, (slice(None),) * 3
    image.set_qform(qform, "scanner")
    image.set_sform(sform, "aligned")
    image.to_filename(tmp_path / "image.nii")
    crop = tuple(slice(*(n if n is None else int(n) for n in (s.start, s.stop))) for s in box)
    sitk.WriteImage(sitk.ReadImage(tmp_path / "image.nii")[crop], tmp_path / f"labels{kind}")
    assert_labels_equal_image(tmp_path / f"labels{kind}", tmp_path / "image.nii")


def test_the_qform_of_a_case_of_several_channels_counts_too(tmp_path):
    ids, rng = noise(SHAPE, top=3), np.random.default_rng(0)
    qform, sform = np.diag([2.0, 2, 2, 1]), np.diag([2.0, 2, 2, 1])
    sform[:3, 3] = rng.uniform(5, 9, 3)
    image = nibabel.Nifti1Image(ids, sform)
    image.set_qform(qform, "scanner", update_affine=False)
    files = tuple(tmp_path / f"a_000{channel}.nii" for channel in range(2))
    for path in files:
        image.to_filename(path)
    labels = read_labels(
        write_nifti(tmp_path / "a.nii", ids, qform), cases.CaseFiles("a", files).open()
    )
    np.testing.assert_array_equal(label_ids(labels, SHAPE), ids)


@pytest.mark.parametrize("kind", PLACED)
@pytest.mark.parametrize("tilt", [-0.5, 0.3])
def test_labels_that_itk_saved_fit_a_series_from_a_tilted_gantry(tmp_path, kind, tilt):
    affine = np.diag([0.6, 0.8, 4.0, 1])
    affine[1:3, 1] = 0.8 * np.cos(tilt), 0.8 * np.sin(tilt)
    affine[:3, 3] = 10, 20, 5
    stored = noise(SHAPE[::-1], np.int16, top=4) + 1024
    write_dicom(tmp_path / "ct", stored, affine, SOPClassUID="1.2.840.10008.5.1.4.1.1.2")
    files = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / "ct"))
    sitk.WriteImage(sitk.ReadImage(files, sitk.sitkUInt8), tmp_path / f"labels{kind}")
    assert_labels_equal_image(tmp_path / f"labels{kind}", tmp_path / "ct")
    write_masks(tmp_path / "masks.nrrd", stored - 1024, open_volume(tmp_path / "ct"), FOUR_IDS)
    assert_labels_equal_image(tmp_path / "masks.nrrd", tmp_path / "ct")


def write_ome_zarr(path, values, scale, start, rng, first="z"):
    """Takes (z, y, x) values and millimetres. The axes' order, their units and more are random."""
    order, version = rng.permutation(3), int(rng.choice([2, 3]))
    names = [str(name) for name in rng.choice(list(MILLIMETRES), 3)]
    sizes = np.array([MILLIMETRES[name] for name in names])
    axes = [{"name": (first, "y", "x")[a], "unit": names[a]} for a in order]
    outer = rng.choice([1.0, 4.0])  # A scale for the whole pyramid, applied last.
    steps = [{"type": "scale", "scale": (scale / sizes / outer)[order].tolist()}]
    if start is not None:
        steps.append(
            {"type": "translation", "translation": (start / sizes / outer)[order].tolist()}
        )
    pyramid = {
        "axes": axes,
        "datasets": [{"path": "0", "coordinateTransformations": steps}],
        "coordinateTransformations": [{"type": "scale", "scale": [outer] * 3}],
    }
    ome = {"multiscales": [pyramid]}
    attributes = {"ome": ome} if version == 3 else ome
    group = zarr.create_group(path, zarr_format=version, attributes=attributes)
    group.create_array("0", data=np.ascontiguousarray(values.transpose(order)))
    return path


@pytest.mark.parametrize("seed", range(10))
def test_ome_zarr_labels_are_placed_by_their_scale_and_translation(tmp_path, seed):
    rng = np.random.default_rng(seed)
    (ids, box), scale = random_labels(rng), rng.uniform(0.3, 3, 3)
    origin = rng.uniform(-50, 50, 3) * (seed % 2)
    start = origin + scale * [side.start for side in box]
    image = write_ome_zarr(tmp_path / "a.zarr", ids, scale, origin if seed % 2 else None, rng)
    assert_labels_equal_image(
        write_ome_zarr(tmp_path / "b.zarr", ids[box], scale, start, rng), image
    )
    for name, wrong in {
        "c.zarr": (2 * scale, start + scale),
        "d.zarr": (scale, start + 40),
    }.items():
        with pytest.raises(InputError, match="resample the labels"):
            read_labels(write_ome_zarr(tmp_path / name, ids[box], *wrong, rng), open_volume(image))


def test_frames_that_ome_zarr_labels_lack_are_unlabelled(tmp_path):
    rng, ids, scale = np.random.default_rng(0), noise(SHAPE, top=3), np.ones(3)
    source = open_volume(write_ome_zarr(tmp_path / "a.zarr", ids, scale, None, rng, "t"))
    path = write_ome_zarr(tmp_path / "b.zarr", ids[4:6, 1:], scale, np.array([4, 1, 0]), rng, "t")
    labels = read_labels(path, source)
    assert labels.drawn == (4, 5)
    np.testing.assert_array_equal(labels.slices[4], ids[4] * (np.arange(13) > 0)[:, None])


@pytest.mark.parametrize("seed", range(8))
def test_segy_labels_land_on_their_lines_in_any_order_of_traces(tmp_path, seed):
    rng = np.random.default_rng(seed)
    ids, box = random_labels(rng)

    def write(name, inlines, crosslines):
        lines = [each[:: rng.choice([-1, 1])] for each in (inlines, crosslines)]
        cells = list(itertools.product(*lines))
        if rng.integers(2):
            cells = [cell[::-1] for cell in itertools.product(*lines[::-1])]
        return write_segy(tmp_path / name, ids, cells)

    source = open_volume(write("a.sgy", range(12), range(13)))
    labels = read_labels(write("b.sgy", range(12)[box[0]], range(13)[box[1]]), source, DENSE)
    expected = np.full(SHAPE, -1)
    expected[box[:2]] = ids[box[:2]]
    np.testing.assert_array_equal(label_ids(labels, SHAPE), expected)


def write_named_axes(stem, kind, values, rng):
    """Writes (z, y, x) values in a random order of axes, in a format that holds no position."""
    path, order = stem.with_suffix(kind), rng.permutation(3)
    if kind == ".tif":
        tifffile.imwrite(path, values, ome=True, metadata={"axes": "ZYX"})
    elif kind == ".h5":
        with h5py.File(path, "w") as file:
            file["raw"] = values.transpose(order)
            file["raw"].attrs["axes"] = "".join("zyx"[axis] for axis in order)
    else:
        with mrcfile.new(path, np.ascontiguousarray(values.transpose(order), np.int16)) as file:
            file.header.maps, file.header.mapr, file.header.mapc = 3 - order
    return path


@pytest.mark.parametrize(
    "kinds", list(itertools.product((".tif", ".h5", ".mrc"), repeat=2)), ids="".join
)
def test_named_axes_may_have_any_order_but_a_crop_without_a_position_is_refused(tmp_path, kinds):
    rng, ids = np.random.default_rng(list(map(ord, "".join(kinds)))), noise(SHAPE, top=4)
    image = write_named_axes(tmp_path / "image", kinds[0], ids, rng)
    assert_labels_equal_image(write_named_axes(tmp_path / "labels", kinds[1], ids, rng), image)
    crop = write_named_axes(tmp_path / "crop", kinds[1], ids[1:, :, 1:], rng)
    with pytest.raises(InputError, match="must have the input's size"):
        read_labels(crop, open_volume(image))
