"""Labels without geometry, on inputs that are not read in the order in which they are stored."""

import numpy as np
import pydicom
import pytest
import segyio
import tifffile

from blr_keras.data import LabelRules, merge_label_maps, open_volume, read_labels
from blr_keras.errors import InputError
from tests.data.formats.test_medical import write_dicom
from tests.data.labels.test_polygons import shape, write_labelme
from tests.data.samples import blank, boxes, label_ids, noise, write_folder, write_segy

AXIAL = np.diag([1.0, 1, 2, 1])


def falling_series(folder, pattern):
    """Five slices whose files are numbered from the top down: slice 0 is file 5."""
    paths = write_dicom(folder / "series", np.zeros((5, 24, 32), np.int16), AXIAL)
    for index, path in enumerate(paths):
        path.rename(path.with_name(pattern.format(5 - index)))
    return open_volume(folder / "series")


@pytest.mark.parametrize(
    ("files", "masks"),
    [
        ("IMG-4-{:05d}.dcm", "IMG-4-{:05d}.png"),
        ("IM{}", "IM{}_mask.png"),
        ("1.2.840.{}", "1.2.840.{}.png"),
        ("{}.dcm", "{}.dcm.png"),
        ("{}.dcm", "{}.png"),
    ],
)
def test_a_mask_goes_with_the_dicom_file_whose_name_it_has(tmp_path, caplog, files, masks):
    source = falling_series(tmp_path, files)
    write_folder(tmp_path / "m", {masks.format(n): boxes(n) for n in (1, 2)})
    labels = read_labels(tmp_path / "m", source)
    assert label_ids(labels, source.shape).max(axis=(1, 2)).tolist() == [-1, -1, -1, 2, 1]
    assert not caplog.text


def test_polygons_go_with_the_dicom_file_that_they_were_drawn_on(tmp_path):
    path = write_labelme(tmp_path / "a.json", [shape("a")], imagePath="IM2.png")
    assert read_labels(path, falling_series(tmp_path, "IM{}")).drawn == (3,)


def test_a_mask_named_after_a_missing_dicom_file_is_refused(tmp_path):
    write_folder(tmp_path / "m", {"IM0.png": boxes(1), "IM2.png": boxes(1)})
    with pytest.raises(InputError, match=r"IM0\.png has no frame"):
        read_labels(tmp_path / "m", falling_series(tmp_path, "IM{}"))


@pytest.mark.parametrize("numbers", [[1, 2, 3, 4, 5], [4, 1]])
def test_pages_go_with_the_files_that_their_slice_labels_name(tmp_path, caplog, numbers):
    source, names = falling_series(tmp_path, "{}.dcm"), [f"{n}.dcm\nmetadata" for n in numbers]
    pages = np.stack([boxes(n) for n in numbers])
    tifffile.imwrite(
        tmp_path / "a.tif", pages, imagej=True, metadata={"axes": "ZYX", "Labels": names}
    )
    found = label_ids(read_labels(tmp_path / "a.tif", source), source.shape).max(axis=(1, 2))
    assert found.tolist() == [n if n in numbers else -1 for n in (5, 4, 3, 2, 1)]
    assert not caplog.text


@pytest.mark.parametrize("labels", ["a.npy", "masks"])
@pytest.mark.parametrize("kind", ["dicom", "inlines", "crosslines", "ascending"])
def test_labels_that_may_be_in_the_stored_order_need_the_flag(tmp_path, kind, labels):
    ids = noise((5, 24, 32), top=2)
    np.save(tmp_path / "a.npy", ids)
    write_folder(tmp_path / "masks", ids)
    if kind == "dicom":
        source = falling_series(tmp_path, "IM{}")
    else:
        inlines = range(5)[:: -1 if kind == "inlines" else 1]
        crosslines = range(24)[:: -1 if kind == "crosslines" else 1]
        cells = [(inline, crossline) for inline in inlines for crossline in crosslines]
        source = open_volume(write_segy(tmp_path / "a.sgy", ids, cells))
    if kind != "ascending":
        with pytest.raises(InputError, match=r"order.*--reverse_labels.*--noreverse_labels"):
            read_labels(tmp_path / labels, source)
    for reverse, expected in ((False, ids), (True, np.flip(ids, int(kind == "crosslines")))):
        found = read_labels(tmp_path / labels, source, LabelRules(reverse=reverse))
        np.testing.assert_array_equal(label_ids(found, ids.shape), expected)


def test_slices_whose_numbers_fall_need_the_flag_whatever_their_names(tmp_path):
    for index, path in enumerate(write_dicom(tmp_path / "ct", noise((5, 24, 32), "i2"), AXIAL)):
        file = pydicom.dcmread(path)
        file.InstanceNumber = 5 - index
        file.save_as(path.with_name(f"{index}.dcm"))
        path.unlink()
    np.save(tmp_path / "a.npy", noise((5, 24, 32), top=2))
    with pytest.raises(InputError, match="--reverse_labels"):
        read_labels(tmp_path / "a.npy", open_volume(tmp_path / "ct"))


def test_segy_labels_of_another_survey_are_refused(tmp_path):
    ids = noise((4, 5, 6), top=2)
    source = open_volume(write_segy(tmp_path / "a.sgy", ids))
    segyio.tools.from_array(tmp_path / "counted.sgy", ids.astype(np.float32))
    found = read_labels(tmp_path / "counted.sgy", source)
    np.testing.assert_array_equal(label_ids(found, ids.shape), ids)
    with segyio.open(tmp_path / "counted.sgy", "r+") as file:
        for header in file.header:
            header[189] += 900
    with pytest.raises(InputError, match="no traces or times in common"):
        read_labels(tmp_path / "counted.sgy", source)


@pytest.mark.parametrize("frames", [[1, 2], [25]])
@pytest.mark.parametrize("unlabelled", [None, 0])
def test_label_frames_that_are_painted_on_another_axis_name_it(tmp_path, frames, unlabelled):
    volume = np.zeros((9, 24, 32), np.uint8)
    volume[4:8, 5:15, frames] = 1
    np.save(tmp_path / "a.npy", volume)
    rules = LabelRules(frames, unlabelled=unlabelled)
    with pytest.raises(InputError, match="--label_axis=2"):
        merge_label_maps([read_labels(tmp_path / "a.npy", blank(9), rules, require_two=False)])
