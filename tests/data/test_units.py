"""Units of length, and that every reader reports them alike."""

import json

import nibabel
import numpy as np
import pytest
import tifffile
import zarr

from blr_keras.data import LabelMap, open_volume, units, write_masks
from blr_keras.errors import InputError
from tests.data.formats.test_medical import write_nrrd
from tests.data.samples import AFFINE, noise

VOLUME = noise((5, 6, 7))


@pytest.mark.parametrize(
    ("spelling", "canonical"),
    [
        *(("microns", "µm"), ("um", "µm"), ("\u03bcm", "µm"), ("\\u00B5m", "µm")),
        *(("Millimeters", "mm"), ("meter", "m"), ("\u212b", "Å"), ("angstrom", "Å")),
        *(("pixel", None), ("", None), (None, None), ("ms", None), ("cubit", None)),
    ],
)
def test_a_unit_has_one_spelling(spelling, canonical):
    assert units.normalise(spelling) == canonical


def test_lengths_are_converted():
    assert units.convert([500, 2000], "micron", "mm") == (0.5, 2.0)
    assert units.convert([0.002], "m", "mm") == (2.0,)
    assert units.convert([1], "inch", "mm") == (25.4,)


@pytest.mark.parametrize(("unit", "to"), [(None, "mm"), ("mm", None), ("cubit", "mm")])
def test_lengths_stay_as_they_are_without_two_known_units(unit, to):
    assert units.convert([3, 4], unit, to) == (3.0, 4.0)


@pytest.mark.parametrize(
    ("stated", "unit", "millimetres"),
    [
        ("meter", "m", 1e3),
        ("micron", "µm", 1e-3),
        ("angstrom", "Å", 1e-7),
        ("inches", "inch", 25.4),
    ],
)
def test_an_affine_is_in_millimetres_whatever_the_files_unit(tmp_path, stated, unit, millimetres):
    paths = [write_nrrd(tmp_path / "a.nrrd", VOLUME, **{"space units": [stated] * 3})]
    if stated in ("meter", "micron"):
        image = nibabel.Nifti1Image(VOLUME, AFFINE)
        image.header.set_xyzt_units(stated)
        paths.append(tmp_path / "a.nii")
        image.to_filename(paths[-1])
    for path in paths:
        source = open_volume(path)
        write_masks(tmp_path / "out" / path.name, VOLUME % 2, source, LabelMap((0, 1)))
        for each in (source, open_volume(tmp_path / "out" / path.name)):
            assert (each.geometry.spacing, each.geometry.unit) == (pytest.approx((1.5, 2, 3)), unit)
            np.testing.assert_allclose(each.geometry.affine[:3], AFFINE[:3] * millimetres)


def test_axes_in_different_units_get_one(tmp_path):
    own_units = {"space units": ["um", "mm", "nm"]}
    source = open_volume(
        write_nrrd(tmp_path / "a.nrrd", VOLUME, np.diag([2, 3, 4, 1]), **own_units)
    )
    assert (source.geometry.spacing, source.geometry.unit) == ((2, 3000, 0.004), "µm")

    names = {"z": "micrometer", "y": "nanometer", "x": "nanometer"}
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [2, 8, 8]}]}
    axes = [{"name": name, "unit": unit} for name, unit in names.items()]
    attributes = {"multiscales": [{"axes": axes, "datasets": [level]}]}
    zarr.create_group(tmp_path / "a.zarr", attributes=attributes).create_array("0", data=VOLUME)
    source = open_volume(tmp_path / "a.zarr")
    assert (source.geometry.spacing, source.geometry.unit) == ((2000, 8, 8), "nm")

    sizes = {"PhysicalSizeX": 4, "PhysicalSizeY": 4, "PhysicalSizeZ": 1, "PhysicalSizeZUnit": "cm"}
    tifffile.imwrite(tmp_path / "a.ome.tif", VOLUME, metadata={"axes": "ZYX", **sizes})
    source = open_volume(tmp_path / "a.ome.tif")
    assert (source.geometry.spacing, source.geometry.unit) == ((1e4, 4, 4), "µm")


@pytest.mark.parametrize(("axes", "spacing"), [("ZYX", (1, 0.25, 0.5)), ("TYX", None)])
def test_imagej_leaves_out_a_spacing_of_one(tmp_path, axes, spacing):
    metadata = {"axes": axes, "unit": "micron"}
    tifffile.imwrite(tmp_path / "a.tif", VOLUME, imagej=True, resolution=(2, 4), metadata=metadata)
    source = open_volume(tmp_path / "a.tif")
    assert (source.geometry.spacing, source.geometry.pixel_size, source.geometry.unit) == (
        spacing,
        (0.25, 0.5),
        "µm",
    )


@pytest.mark.parametrize("name", ["cell_0000.tif", "cell.tif"])
@pytest.mark.parametrize(
    ("content", "spacing"),
    [({"spacing": [80, 7.6, 7]}, (80, 7.6, 7)), ({"shapes": []}, None), ([], None)],
)
def test_nnunets_side_file_gives_a_tiffs_spacing(tmp_path, name, content, spacing):
    tifffile.imwrite(tmp_path / name, VOLUME)
    (tmp_path / "cell.json").write_text(json.dumps(content))
    assert open_volume(tmp_path / name).geometry.spacing == spacing


@pytest.mark.parametrize("text", ['{"spacing": [1, "a"]}', '{"spacing": [2, 0,5, 0,5]}', '{"spac'])
def test_a_faulty_side_file_is_refused(tmp_path, text):
    tifffile.imwrite(tmp_path / "cell.tif", VOLUME)
    (tmp_path / "cell.json").write_text(text)
    with pytest.raises(InputError, match=r"cell\.json"):
        open_volume(tmp_path / "cell.tif")
