"""CVAT's coloured masks, and folders with a volume for each class."""

import json

import nibabel
import numpy as np
import pytest

from blr_keras.data import open_volume, read_labels
from blr_keras.data.labels import description
from blr_keras.errors import InputError
from tests.data.formats.test_medical import write_nrrd
from tests.data.samples import (
    AFFINE,
    blank,
    boxes,
    label_ids,
    paletted,
    user_ids,
    write_folder,
    write_nifti,
)

COLOURS = np.array([[176, 112, 32], [90, 90, 90], [0, 0, 0], [48, 112, 32]], np.uint8)
LABELMAP = """# label:color_rgb:parts:actions
stem: old:90,90,90::
background:176,112,32::
shadow:0,0,0::
leaf: 48 , 112,32::
"""


def write_cvat(root, masks, labelmap=LABELMAP, folder="SegmentationClass"):
    (root / "labelmap.txt").write_text(labelmap)
    return write_folder(root / folder, masks)


@pytest.mark.parametrize(
    "encode",
    [
        COLOURS.__getitem__,
        lambda ids: paletted(3 - ids, COLOURS[::-1].tobytes()),
        lambda ids: ids,
    ],
    ids=["rgb", "palette", "ids"],
)
def test_labelmap_txt_gives_the_ids_and_names_of_colours(tmp_path, encode):
    masks = [boxes(3, 2), boxes(1), boxes() + 2]
    folder = write_cvat(tmp_path, map(encode, masks))
    labels = read_labels(folder, blank())
    np.testing.assert_array_equal(label_ids(labels, (3, 24, 32)), masks)
    assert labels.label_map.names == {0: "background", 1: "stem: old", 2: "shadow", 3: "leaf"}
    assert labels.label_map.colours == [colour.tobytes() for colour in COLOURS]
    np.testing.assert_array_equal(user_ids(read_labels(folder / "00000.png", blank()), 0), masks[0])


@pytest.mark.parametrize(
    ("labelmap", "cause"),
    [
        ("background:176,112,32::", "48,112,32.*0 labels"),
        (LABELMAP + "twin:48,112,32::", "2 labels"),
        ("leaf:48,112,999::", "has the line"),
        ("leaf:48;112;32::", "has the line"),
    ],
)
def test_a_labelmap_that_does_not_settle_the_colours_is_refused(tmp_path, labelmap, cause):
    with pytest.raises(InputError, match=cause):
        read_labels(write_cvat(tmp_path, [COLOURS[boxes(3)]], labelmap, "masks"), blank())


@pytest.mark.parametrize(
    ("labelmap", "folder"), [(LABELMAP, "SegmentationObject"), ("item { id: 1 }", "masks")]
)
def test_a_labelmap_of_something_else_is_not_applied(tmp_path, labelmap, folder):
    labels = read_labels(write_cvat(tmp_path, [COLOURS[boxes(3)]], labelmap, folder), blank())
    assert not labels.label_map.names


def write_classes(root, masks):
    (root / "classes").mkdir()
    for name, mask in masks.items():
        write_nifti(root / "classes" / f"{name}.nii.gz", np.stack([mask] * 3))
    return root / "classes"


def test_a_file_for_each_class_gives_one_label_map(tmp_path, caplog, command):
    masks = {"aorta": boxes(0, 255), "body": boxes(1, 1), "cyst": boxes(), "background": boxes(1)}
    folder, expected = write_classes(tmp_path, masks), np.stack([boxes(2, 1, 4)] * 3)
    cropped = nibabel.Nifti1Image((expected == 4).astype(np.uint8), AFFINE).slicer[:, 2:, ::-1]
    cropped.to_filename(folder / "duct.nii")
    scan = write_nifti(tmp_path / "scan.nii", expected)
    labels = read_labels(folder, open_volume(scan))
    np.testing.assert_array_equal(label_ids(labels, expected.shape), expected)
    assert labels.label_map.names == {1: "aorta", 2: "body", 4: "duct"}
    assert "overlap in 288 voxels" in caplog.text
    scores = command("evaluate", f"--prediction={scan}", f"--truth={folder}", "--json").out
    assert json.loads(scores)["dice"] == 1


@pytest.mark.parametrize(
    ("masks", "cause"),
    [
        ({"organs": boxes(1, 2), "skin": boxes(1)}, "only 0 and one other value"),
        ({"label_6": boxes(1), "label_7": boxes(0, 1)}, "named like the input"),
    ],
)
def test_a_folder_of_label_volumes_is_not_taken_for_classes(tmp_path, masks, cause):
    source = open_volume(write_nifti(tmp_path / "scan_007_0000.nii", np.stack([boxes()] * 3)))
    with pytest.raises(InputError, match=cause):
        read_labels(write_classes(tmp_path, masks), source)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("folder", ["SegmentationClass", "masks"])
def test_a_labelmap_in_another_encoding_is_refused_by_that_name(tmp_path, encoding, folder):
    masks = write_cvat(tmp_path, [COLOURS[boxes(3)]], folder=folder)
    (tmp_path / "labelmap.txt").write_text(LABELMAP.replace("leaf", "Blüte"), encoding)
    with pytest.raises(InputError, match=r"labelmap\.txt is not UTF-8"):
        read_labels(masks, blank())


def write_description(folder, **changes):
    write_folder(folder, [boxes(1, 2)])
    description.Description(folder, 2, 0).write(folder)
    path = folder / description.FILE_NAME
    content = json.loads(path.read_text()) | changes
    path.write_text(json.dumps({key: value for key, value in content.items() if value != "gone"}))
    return folder


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"unlabelled_id": "gone"}, 'lacks the key "unlabelled_id"'),
        ({"unlabelled_id": 2.5}, '"unlabelled_id" must be a whole number, not 2.5'),
        ({"label_axis": 3}, '"label_axis" must be 0, 1 or 2'),
        ({"format_version": None}, '"format_version" must be a whole number, not null'),
        ({"volume": 3}, '"volume" must be'),
        ({"classes": {"id": 1}}, '"classes" must be a list'),
        ({"classes": [{"id": 1, "name": "a", "colour": "red"}]}, r'"classes\[0\].colour" must'),
        ({"slices": [{"axis": 0, "index": 0, "whole": "no"}]}, "true or false"),
    ],
)
def test_a_fault_in_a_description_is_named_by_its_key(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        read_labels(write_description(tmp_path, **changes), blank())


def test_a_class_whose_name_is_null_has_no_name(tmp_path):
    folder = write_description(tmp_path, classes=[{"id": 1, "name": None, "colour": "#FF8000"}])
    label_map = read_labels(folder, blank()).label_map
    assert (label_map.names, label_map.colours[1]) == ({}, bytes([255, 128, 0]))


def test_a_later_and_larger_segment_hides_no_smaller_one(tmp_path):
    layers = np.stack([[boxes(1)] * 3, [boxes(1, 1)] * 3])
    fields = {
        f"Segment{n}_{key}": x for n in (0, 1) for key, x in (("Layer", n), ("LabelValue", 1))
    }
    path = write_nrrd(tmp_path / "a.seg.nrrd", layers, list_axis=0, **fields)
    np.testing.assert_array_equal(open_volume(path).read()[0, ..., 0], boxes(1, 2))
