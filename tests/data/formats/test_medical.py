"""NRRD, MetaImage and DICOM, each written by one library and read back by another."""

import sys

import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

from blr_keras.data import LabelMap, LabelRules, open_volume, read_labels, write_masks
from blr_keras.data.formats.registry import is_volume
from blr_keras.errors import InputError
from tests.data.samples import (
    AFFINE,
    label_ids,
    noise,
    random_affine,
    random_values,
    write_nifti,
)

LPS = np.diag([-1.0, -1, 1, 1])
SPACES = {
    "right-anterior-superior": np.eye(4),
    "left-anterior-superior": np.diag([-1.0, 1, 1, 1]),
    "left-posterior-superior": LPS,
}
DENSE = LabelRules(blank_is_unlabelled=False)
CODING = LabelMap((0, 2, 300), names={2: "Läsion", 300: "two\nlines"})


def itk_read(path):
    """Returns (x, y, z) values and their RAS affine."""
    image, affine = sitk.ReadImage(str(path)), np.eye(4)
    affine[:3, :3] = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    affine[:3, 3] = image.GetOrigin()
    return sitk.GetArrayFromImage(image).T, LPS @ affine


def check_masks(path, source, affine, turn=lambda volume: volume):
    classes = noise(source.shape[:3], top=3)
    write_masks(path, classes, source, CODING)
    ids, found = itk_read(path)
    np.testing.assert_array_equal(turn(ids), CODING.to_ids(classes))
    np.testing.assert_allclose(found, affine, atol=1e-3)
    again = read_labels(path, source)
    np.testing.assert_array_equal(label_ids(again, source.shape), CODING.to_ids(classes))
    return again.label_map


def write_nrrd(
    path, volume, affine=AFFINE, space="left-posterior-superior", list_axis=None, **more
):
    stored = SPACES[space] @ affine
    directions, kinds = list(stored[:3, :3].T), ["domain"] * 3
    if list_axis is not None:
        directions.insert(list_axis, np.full(3, np.nan))
        kinds.insert(list_axis, "list")
    header = {"space": space, "space directions": directions, "space origin": stored[:3, 3]}
    nrrd.write(str(path), volume, {**header, "kinds": kinds, **more})
    return path


@pytest.mark.parametrize("seed", range(12))
def test_nrrd_gives_its_array_and_geometry_and_itk_finds_the_masks_aligned(tmp_path, seed):
    rng = np.random.default_rng(seed)
    affine, list_axis = random_affine(rng), [None, 0, 3][seed % 3]
    volume = random_values(rng, (*rng.integers(2, 8, 3), 1 if list_axis is None else 2))
    stored = volume[..., 0] if list_axis is None else np.moveaxis(volume, 3, list_axis)
    path = tmp_path / ("é a.nrrd" if seed % 2 else "a.nhdr")
    encoding = rng.choice(["raw", "gzip", "bzip2"])
    write_nrrd(path, stored, affine, rng.choice(list(SPACES)), list_axis, encoding=encoding)
    source = open_volume(path)
    np.testing.assert_array_equal(source.read(), volume)
    np.testing.assert_allclose(source.geometry.affine, affine, atol=1e-9)
    np.testing.assert_allclose(source.geometry.spacing, nibabel.affines.voxel_sizes(affine))
    label_map = check_masks(tmp_path / "out" / source.masks_name, source, affine)
    assert label_map.names == {2: "Läsion", 300: "two lines"}


def test_nrrd_keeps_its_own_unit(tmp_path):
    source = open_volume(
        write_nrrd(tmp_path / "a.nrrd", noise((3, 4, 5)), **{"space units": ["um"] * 3})
    )
    assert (source.geometry.spacing, source.geometry.unit) == ((1.5, 2, 3), "µm")
    np.testing.assert_allclose(source.geometry.affine[:3], AFFINE[:3] / 1000)
    write_masks(tmp_path / "b.nrrd", noise((3, 4, 5), top=2), source, CODING)
    assert nrrd.read_header(str(tmp_path / "b.nrrd"))["space units"] == ["um"] * 3


@pytest.mark.parametrize("image_format", [write_nrrd, write_nifti])
def test_slicers_cropped_layers_come_with_their_names_and_colours(tmp_path, caplog, image_format):
    name = "a.nrrd" if image_format is write_nrrd else "a.nii"
    source = open_volume(image_format(tmp_path / name, noise((9, 10, 11))))
    layers, expected = np.zeros((2, 4, 5, 6), np.uint8), np.zeros((9, 10, 11), int)
    layers[0, :2], layers[0, 2:], layers[1, 1:3, :2] = 1, 2, 1
    box = expected[3:7, 2:7, 1:7]
    box[:2], box[2:], box[1:3, :2] = 1, 2, 3
    fields = {}
    for index, (layer, value) in enumerate([(0, 1), (0, 2), (1, 1)]):
        segment = {"Layer": layer, "LabelValue": value, "Name": "abc"[index], "Color": "0 0.2 1"}
        fields |= {f"Segment{index}_{key}": each for key, each in segment.items()}
    moved = AFFINE @ nibabel.affines.from_matvec(np.eye(3), [3, 2, 1])
    labels = read_labels(
        write_nrrd(tmp_path / "s.seg.nrrd", layers, moved, list_axis=0, **fields), source, DENSE
    )
    np.testing.assert_array_equal(label_ids(labels, source.shape), expected)
    assert labels.label_map.names == {1: "a", 2: "b", 3: "c"}
    assert labels.label_map.colours[3] == bytes([0, 51, 255])
    assert "overlap in 24 voxels" in caplog.text


@pytest.mark.parametrize("seed", range(8))
def test_metaimage_gives_its_array_and_geometry_and_gets_masks_in_them(tmp_path, seed):
    rng = np.random.default_rng(seed)
    affine, channels = random_affine(rng), 1 + seed % 3
    volume = random_values(rng, (*rng.integers(2, 8, 3), channels))
    native = volume.astype(volume.dtype.newbyteorder("=")).transpose(2, 1, 0, 3)
    image = sitk.GetImageFromArray(native if channels > 1 else native[..., 0], channels > 1)
    spacing = nibabel.affines.voxel_sizes(affine)
    image.SetSpacing(spacing.tolist())
    image.SetOrigin((LPS @ affine)[:3, 3].tolist())
    image.SetDirection(((LPS @ affine)[:3, :3] / spacing).ravel().tolist())
    path = tmp_path / ("a.mha" if seed % 2 else "a.mhd")
    sitk.WriteImage(image, str(path), seed > 3)
    if seed == 2:  # ITK writes only the machine's byte order.
        path.write_text(path.read_text().replace("MSB = False", "MSB = True"))
        native.astype(native.dtype.newbyteorder(">")).tofile(tmp_path / "a.raw")
    source = open_volume(path)
    np.testing.assert_array_equal(source.read(), volume)
    np.testing.assert_allclose(source.geometry.affine, affine, atol=1e-9)
    check_masks(tmp_path / "out" / source.masks_name, source, affine)


def write_dicom(folder, stored, affine=AFFINE, rng=None, slope=1, places=None, **tags):
    """Writes (z, y, x) values under names and numbers that say nothing of their order."""
    rng = rng or np.random.default_rng(0)
    folder.mkdir(exist_ok=True)
    lps, series = LPS @ affine, pydicom.uid.generate_uid()
    sizes = nibabel.affines.voxel_sizes(affine)
    syntax = rng.choice(["1.2.840.10008.1.2", "1.2.840.10008.1.2.1", "1.2.840.10008.1.2.5"])
    kind = rng.choice([pydicom.uid.CTImageStorage, pydicom.uid.SecondaryCaptureImageStorage])
    paths = []
    for index, number in enumerate(rng.permutation(len(stored))):
        file = pydicom.Dataset()
        file.SOPClassUID, file.SeriesInstanceUID, file.InstanceNumber = (
            str(kind),
            series,
            int(number),
        )
        position = lps @ [0, 0, places[index] if places else index, 1]
        file.ImagePositionPatient = [f"{value:.6f}" for value in position[:3]]
        file.ImageOrientationPatient = [f"{v:.8f}" for v in (lps[:3, :2] / sizes[:2]).T.ravel()]
        file.PixelSpacing = [f"{size:.8f}" for size in sizes[1::-1]]
        file.RescaleSlope, file.RescaleIntercept = slope, -1024
        file.set_pixel_data(stored[index], "MONOCHROME2", 16)
        file.update(tags)
        if syntax == pydicom.uid.RLELossless:
            file.compress(pydicom.uid.RLELossless)
        file.file_meta.TransferSyntaxUID = str(syntax)
        paths.append(folder / f"{series[-6:]}_{number}")
        file.save_as(paths[-1], enforce_file_format=True)
    return paths


@pytest.mark.parametrize("seed", range(8))
def test_dicom_is_ordered_by_position_and_its_masks_lie_where_it_does(tmp_path, seed):
    rng = np.random.default_rng(seed)
    affine, slope = random_affine(rng), [1, 0.5][seed % 2]
    affine[:3, 2] *= np.sign(np.linalg.det(affine))
    stored = rng.integers(0, 4000, rng.integers((2, 12, 12), (8, 20, 20))).astype(
        rng.choice(["i2", "u2"])
    )
    write_dicom(tmp_path / "CT 1.2", stored, affine, rng, slope)
    source = open_volume(tmp_path / "CT 1.2")
    np.testing.assert_array_equal(source.read()[..., 0], stored.astype(float) * slope - 1024)
    np.testing.assert_allclose(source.geometry.affine[:, [2, 1, 0, 3]], affine, atol=1e-4)
    np.testing.assert_allclose(
        source.geometry.spacing[::-1], nibabel.affines.voxel_sizes(affine), 1e-4
    )
    assert source.masks_name == "CT 1.2.nii.gz"
    check_masks(
        tmp_path / ("masks.nrrd" if seed > 3 else source.masks_name), source, affine, np.transpose
    )


def test_one_of_several_dicom_series_is_chosen_by_any_of_its_files(tmp_path):
    first, second = noise((3, 14, 15), np.int16), noise((2, 16, 15), np.int16)
    write_dicom(tmp_path, first, SeriesDescription="arterial")
    paths = write_dicom(tmp_path, second)
    with pytest.raises(InputError, match=r"2 DICOM series.*arterial, 3 files"):
        open_volume(tmp_path)
    np.testing.assert_array_equal(open_volume(paths[1]).read()[..., 0], second - 1024)
    assert is_volume(tmp_path) and not is_volume(paths[0])


def test_contours_among_dicom_slices_are_passed_over_but_a_truncated_slice_is_named(tmp_path):
    paths = write_dicom(tmp_path, noise((3, 14, 15), np.int16))
    contours = pydicom.Dataset()
    contours.SOPClassUID, contours.SOPInstanceUID = pydicom.uid.RTStructureSetStorage, "1.2"
    contours.save_as(tmp_path / "RS.dcm", implicit_vr=True, enforce_file_format=True)
    assert open_volume(tmp_path).shape[0] == 3
    with pytest.raises(InputError, match="Export contours as NRRD"):
        read_labels(tmp_path / "RS.dcm", open_volume(tmp_path))
    paths[2].write_bytes(paths[2].read_bytes()[:-100])
    with pytest.raises(InputError, match=f"{paths[2].name} cannot be read"):
        open_volume(tmp_path).read()


def test_dicom_with_two_slices_at_one_place_is_refused(tmp_path):
    stored = noise((4, 4, 5), np.int16)
    write_dicom(tmp_path / "twice", stored, places=[0, 0, 1, 1])
    with pytest.raises(InputError, match="same place"):
        open_volume(tmp_path / "twice")


@pytest.mark.parametrize("name", ["a.nrrd", "a.mha", "a.dcm"])
@pytest.mark.parametrize("share", [0.02, 0.7])
def test_a_truncated_file_is_named(tmp_path, name, share):
    path = tmp_path / name
    sitk.WriteImage(sitk.GetImageFromArray(noise((9, 20, 30), np.uint16)), str(path))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name} cannot be read"):
        open_volume(path).read()


@pytest.mark.parametrize(("module", "name"), [("SimpleITK", "a.mha"), ("mrcfile", "a.mrc")])
def test_a_missing_extra_gives_its_install_command(tmp_path, monkeypatch, module, name):
    (tmp_path / name).write_text("any")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f'pip install .*"{module}>='):
        open_volume(tmp_path / name)


@pytest.mark.parametrize("seed", range(6))
def test_nifti_gives_its_array_and_geometry_and_itk_finds_the_masks_aligned(tmp_path, seed):
    rng = np.random.default_rng(seed)
    affine, volume = random_affine(rng), random_values(rng, rng.integers(2, 8, 3))
    header = nibabel.Nifti1Header(endianness=volume.dtype.byteorder.replace("|", "="))
    path = tmp_path / ("a.nii" if seed % 2 else "a.nii.gz")
    nibabel.Nifti1Image(volume, affine, header, dtype=volume.dtype).to_filename(path)
    source = open_volume(path)
    np.testing.assert_array_equal(source.read()[..., 0], volume)
    np.testing.assert_allclose(source.geometry.affine, affine, atol=1e-4)
    check_masks(tmp_path / "out" / path.name, source, affine)


def test_a_nifti_slice_over_time_needs_the_flag_to_say_what_its_fourth_axis_is(tmp_path):
    image, ids = noise((6, 7, 1, 5)), noise((6, 7, 1, 5), top=2)
    path, labels = write_nifti(tmp_path / "a.nii", image), write_nifti(tmp_path / "b.nii", ids)
    np.testing.assert_array_equal(open_volume(path, axes="xyzc").read(), image)
    with pytest.raises(InputError, match="--axes=xyzt"):
        open_volume(path)
    film = open_volume(path, axes="xyzt")
    np.testing.assert_array_equal(film.read(), image.transpose(3, 0, 1, 2))
    classes = label_ids(read_labels(labels, film), film.shape)
    write_masks(tmp_path / "c.nii", classes, film, LabelMap((0, 1)))
    np.testing.assert_array_equal(nibabel.load(tmp_path / "c.nii").get_fdata(), ids)
