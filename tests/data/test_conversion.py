"""Masks in any format lie where their input does, by libraries other than ours."""

import errno
import sys

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import SimpleITK
import slicerio
import tifffile
import zarr

from blr_keras.data import LabelMap, LabelRules, arrays, open_volume, read_labels, units, writers
from blr_keras.data.formats.metadata import spacing
from blr_keras.errors import InputError
from tests.data import kinds
from tests.data.samples import noise, user_ids, write_folder
from tests.data.test_memory import run_python

NAMED = LabelMap((0, 3, 7), names={3: "left lobe", 7: "duct"})
SHAPE, SIZES = (5, 6, 7), (50, 4, 4.5)
OUTPUTS = (".nii.gz", ".seg.nrrd", ".mha", ".tif", ".ome.tif", ".mrc", ".h5", ".zarr", ".npy")


def write(path, source, label_map=NAMED):
    classes = noise(source.shape[:3], top=len(label_map.ids))
    writers.write_masks(path, iter(classes), source, label_map)
    return label_map.to_ids(classes)


def oblique(path, seed):
    """Writes a flipped, rotated and anisotropic volume with ITK, and returns ITK's image."""
    rng = np.random.default_rng(seed)
    image = SimpleITK.GetImageFromArray(noise(SHAPE))
    image.SetSpacing(rng.uniform(0.3, 3, 3))
    image.SetOrigin(rng.uniform(-50, 50, 3))
    image.SetDirection((np.linalg.qr(rng.normal(size=(3, 3)))[0] * [1, 1, (-1) ** seed]).ravel())
    SimpleITK.WriteImage(image, path)
    return image


@pytest.mark.parametrize("stated", [{}, {"spacing": SIZES, "unit": "nm"}])
@pytest.mark.parametrize("kind", kinds.KINDS)
def test_masks_in_any_format_read_back_as_the_labels_of_their_input(tmp_path, kind, stated):
    source = open_volume(kinds.write(tmp_path, kind, noise(SHAPE)), **stated)
    for extension in OUTPUTS:
        ids = write(tmp_path / f"out{extension}", source)
        rules = LabelRules(axis=0, reverse=False if extension == ".npy" else None)
        labels = read_labels(tmp_path / f"out{extension}", source, rules)
        np.testing.assert_array_equal([user_ids(labels, i) for i in range(len(ids))], ids)
        if stated and extension != ".npy":
            masks = open_volume(tmp_path / f"out{extension}")
            sizes = dict(
                zip(
                    masks.shape,
                    units.convert(masks.geometry.spacing, masks.geometry.unit, "nm"),
                    strict=False,
                )
            )
            assert [sizes[n] for n in source.shape[:3]] == pytest.approx(SIZES, 1e-5), extension


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", [".nii.gz", ".nrrd", ".mha"])
@pytest.mark.parametrize("stated", [None, (0.5, 2, 4)])
def test_itk_places_the_masks_of_an_oblique_scan_on_that_scan(tmp_path, kind, seed, stated):
    image = oblique(tmp_path / f"in{kind}", seed)
    source = open_volume(tmp_path / f"in{kind}", spacing=stated)
    for extension in (".nii", ".seg.nrrd", ".mha"):
        ids = write(tmp_path / f"out{extension}", source)
        masks = SimpleITK.ReadImage(tmp_path / f"out{extension}")
        np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(masks).T, ids)
        assert masks.GetSpacing() == pytest.approx(stated or image.GetSpacing(), abs=1e-4)
        assert masks.GetOrigin() == pytest.approx(image.GetOrigin(), abs=1e-4)
        assert masks.GetDirection() == pytest.approx(image.GetDirection(), abs=1e-4)


def test_each_formats_own_library_reads_the_spacing_of_a_folder_of_slices(tmp_path):
    source = open_volume(write_folder(tmp_path / "in", noise(SHAPE)), spacing=SIZES, unit="nm")
    ids = [write(tmp_path / f"out{extension}", source) for extension in ("", *OUTPUTS)][-1]
    pictures = open_volume(tmp_path / "out")
    assert (pictures.geometry.spacing, pictures.geometry.unit, pictures.geometry.axes[0]) == (
        SIZES,
        "nm",
        "z",
    )
    image = nibabel.load(tmp_path / "out.nii.gz")
    assert image.header.get_zooms() == pytest.approx((0.0045, 0.004, 0.05))
    assert image.header.get_xyzt_units()[0] == "micron"
    np.testing.assert_array_equal(image.dataobj, ids.T)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (50, "nm")
        assert file.pages.first.resolution == pytest.approx((1 / 4.5, 1 / 4))
    with mrcfile.open(tmp_path / "out.mrc") as file:
        assert file.voxel_size.item() == pytest.approx((45, 40, 500))
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["masks"].attrs["element_size_um"] == pytest.approx([0.05, 0.004, 0.0045])
    (scales,) = zarr.open(tmp_path / "out.zarr").attrs["ome"]["multiscales"]
    assert scales["axes"][0] == {"name": "z", "type": "space", "unit": "nanometer"}
    assert scales["datasets"][0]["coordinateTransformations"][0]["scale"] == list(SIZES)


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_slicerio_reads_the_names_and_colours_of_the_segments(tmp_path, kind):
    source = open_volume(kinds.write(tmp_path, kind, noise(SHAPE)))
    ids = write(tmp_path / "out.seg.nrrd", source)
    read = slicerio.read_segmentation(str(tmp_path / "out.seg.nrrd"))
    assert {each["labelValue"]: each["name"] for each in read["segments"]} == NAMED.names
    colours = [bytes(round(255 * x) for x in each["color"]) for each in read["segments"]]
    assert colours == NAMED.colours[1:]
    np.testing.assert_array_equal(read["voxels"], ids.T if source.geometry.axes[2] == "x" else ids)


@pytest.mark.parametrize("extension", OUTPUTS)
def test_masks_get_no_unit_that_their_input_lacks_and_keep_large_ids(tmp_path, extension):
    source = open_volume(write_folder(tmp_path / "in", noise(SHAPE)))
    ids = write(tmp_path / f"out{extension}", source, LabelMap((0, 300, 70000)))
    masks = open_volume(tmp_path / f"out{extension}")
    assert not (masks.geometry.unit and masks.geometry.spacing)
    np.testing.assert_array_equal(
        masks.read()[..., 0], ids.T if masks.geometry.axes[0] == "x" else ids
    )


def test_labels_that_were_drawn_on_the_file_still_fit_under_another_spacing(tmp_path, caplog):
    oblique(tmp_path / "in.nii", 0)
    as_it_is = open_volume(tmp_path / "in.nii")
    ids = write(tmp_path / "labels.nrrd", as_it_is)
    source = open_volume(tmp_path / "in.nii", spacing="5,1,1", unit="um")
    assert "take its place" in caplog.text
    labels = read_labels(tmp_path / "labels.nrrd", source, LabelRules(axis=0))
    np.testing.assert_array_equal([user_ids(labels, i) for i in range(len(ids))], ids)


def test_the_masks_of_an_imagej_stack_are_ome_if_their_name_says_so(tmp_path):
    metadata = {"axes": "ZYX", "spacing": 5, "unit": "nm"}
    tifffile.imwrite(
        tmp_path / "in.tif", noise(SHAPE), imagej=True, resolution=(4, 2), metadata=metadata
    )
    write(tmp_path / "out.ome.tif", open_volume(tmp_path / "in.tif"))
    with tifffile.TiffFile(tmp_path / "out.ome.tif") as file:
        assert 'PhysicalSizeX="0.25" PhysicalSizeXUnit="nm"' in file.ome_metadata


def test_a_films_masks_keep_its_pixel_size_and_stay_a_film(tmp_path):
    source = open_volume(write_folder(tmp_path / "in", noise(SHAPE)), spacing="0.5,0.25", unit="um")
    for name in ("out", "out.tif", "out.ome.tif", "out.zarr"):
        write(tmp_path / name, source)
        masks = open_volume(tmp_path / name)
        assert (masks.geometry.spacing, masks.geometry.pixel_size, masks.geometry.unit) == (
            None,
            (0.5, 0.25),
            "µm",
        )


@pytest.mark.parametrize(
    "text", ["2,0.5,0.5", " 2, .5, 5e-1 ", "2 0.5 0.5", "2 X 0,5 x 0,5", "2;0,5;0,5", "(2,.5,.5)"]
)
def test_a_spacing_is_read_as_people_type_it(text):
    assert spacing.parse(text) == (2, 0.5, 0.5)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        *(({"spacing": bad}, "positive") for bad in ("", "2", "2,0,5,0,5", "1,-1,1", "1,nan,1", 2)),
        ({"spacing": "50nm,4nm,4nm"}, "goes in --unit"),
        ({"spacing": "1,1,1", "unit": "furlong"}, "one of"),
        ({"spacing": "1,1"}, "x, y, z"),
    ],
)
def test_a_bad_spacing_is_refused(tmp_path, stated, message):
    oblique(tmp_path / "in.nii", 0)
    with pytest.raises(InputError, match=message):
        open_volume(tmp_path / "in.nii", **stated)


def test_a_unit_alone_needs_a_spacing_in_the_file(tmp_path):
    with pytest.raises(InputError, match="--spacing too"):
        open_volume(write_folder(tmp_path / "in", noise(SHAPE)), unit="nm")
    image = oblique(tmp_path / "in.mha", 0)
    source = open_volume(tmp_path / "in.mha", unit="microns")
    assert (source.geometry.spacing, source.geometry.unit) == (
        pytest.approx(image.GetSpacing()),
        "µm",
    )
    assert np.linalg.norm(source.geometry.affine[:3, 0]) == pytest.approx(
        image.GetSpacing()[0] / 1000
    )


@pytest.mark.parametrize("extension", OUTPUTS)
@pytest.mark.parametrize("is_oblique", [False, True])
def test_masks_keep_what_their_format_can_hold_of_a_place(tmp_path, caplog, extension, is_oblique):
    image = oblique(tmp_path / "in.nii", 0)
    if not is_oblique:
        image.SetDirection(np.eye(3).ravel())
        SimpleITK.WriteImage(image, tmp_path / "in.nii")
    write(tmp_path / f"out{extension}", open_volume(tmp_path / "in.nii"))
    lacks = ".h5 .npy" + " .tif .ome.tif .mrc .zarr" * is_oblique
    assert ("has no field for the" in caplog.text) == (extension in lacks.split())
    if extension != ".npy":
        geometry = open_volume(tmp_path / f"out{extension}").geometry
        place = geometry.place("mm")[:3, [*geometry.xyz, 3]]
        assert place[:, 3] == pytest.approx(image.GetOrigin(), abs=1e-3)
        if not is_oblique or extension not in (".tif", ".ome.tif", ".mrc"):
            steps = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
            np.testing.assert_allclose(place[:, :3], steps, atol=1e-4)


@pytest.mark.parametrize("extension", ["", *OUTPUTS])
def test_long_ids_are_written_exactly_or_refused(tmp_path, extension):
    source, path = (
        open_volume(write_folder(tmp_path / "in", noise(SHAPE))),
        tmp_path / f"a{extension}",
    )
    ids = np.array([0, 2**59 + 1, 2**59 + 2, 2**63 + 5], np.uint64)[noise(SHAPE, top=4)]
    if extension in ("", ".tif", ".ome.tif", ".mrc"):
        with pytest.raises(InputError, match=f"cannot hold the id {2**63 + 5}"):
            arrays.write_masks(path, ids, source.path)
        return
    arrays.write_masks(path, ids, source.path)
    found = open_volume(path)
    assert (found.read()[..., 0] == (ids.T if found.geometry.is_x_first else ids)).all()


FULL_DISK = """
import resource, sys, numpy as np, h5py, mrcfile, tifffile, zarr
from blr_keras.data import arrays

ids = np.random.default_rng(0).integers(0, 200, (40, 200, 200))
for limit in (100, 300_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for extension in sys.argv[2].split():
        try:
            arrays.write_masks(f"{sys.argv[1]}/a{extension}", ids, ids)
        except OSError as error:
            print(error.errno)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_FSIZE")
def test_a_full_disk_gives_the_systems_error_and_leaves_nothing(tmp_path):
    files = [extension for extension in OUTPUTS if extension != ".zarr"]
    printed = run_python(FULL_DISK, tmp_path, " ".join(files))
    assert printed.split() == [str(errno.EFBIG)] * 2 * len(files)
    assert not list(tmp_path.iterdir())


def test_no_distance_between_slices_is_made_up(tmp_path):
    sizes = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    tifffile.imwrite(tmp_path / "in.ome.tif", noise(SHAPE), metadata=sizes)
    source = open_volume(tmp_path / "in.ome.tif")
    for extension in OUTPUTS[:3]:
        with pytest.raises(InputError, match="--spacing"):
            write(tmp_path / f"out{extension}", source)
    for extension in OUTPUTS[3:]:
        write(tmp_path / f"out{extension}", source)
        assert open_volume(tmp_path / f"out{extension}").geometry.spacing is None


@pytest.mark.parametrize("extension", [".nii", ".nrrd", ".mha"])
def test_itk_places_the_mask_of_a_single_picture_on_it(tmp_path, extension):
    image = SimpleITK.GetImageFromArray(noise(SHAPE[1:]))
    image.SetSpacing((0.5, 2))
    image.SetOrigin((3, -4))
    image.SetDirection((0, 1, -1, 0))
    SimpleITK.WriteImage(image, tmp_path / f"in{extension}")
    ids = write(tmp_path / f"out{extension}", open_volume(tmp_path / f"in{extension}"))
    masks = SimpleITK.ReadImage(tmp_path / f"out{extension}")
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(masks).T, ids[..., 0])
    assert masks.IsSameImageGeometryAs(image)
