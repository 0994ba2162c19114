import json

import numpy as np
import pytest
from PIL import Image

from blr_keras.data import LabelMap, cases, dataset_json, read_labels, write_masks
from blr_keras.errors import InputError
from tests import scans
from tests.data.samples import label_ids, noise, write_folder


def folder_of(path, *names):
    path.mkdir()
    for number, name in enumerate(names):
        np.save(path / f"{name}.npy", np.full((2, 3, 4), number))
    return path


def test_frames_stay_one_input_whatever_else_lies_in_their_folder(tmp_path):
    assert cases.is_collection(folder_of(tmp_path / "clip", "notes"))
    (tmp_path / "clip" / "masks").mkdir()
    for number in range(2):
        Image.new("L", (4, 3)).save(tmp_path / "clip" / f"{number}.png")
    assert not cases.is_collection(tmp_path / "clip") and cases.is_collection(tmp_path)


@pytest.mark.parametrize(
    ("images", "labels"),
    [
        (("a.1", "a.2"), ("a.1", "a.2")),
        (("image_007", "image_010"), ("Label-7", "Label-10")),
        (("p1", "p11"), ("p1_seg", "p11_seg")),
        (("é_0000", "ü_0000"), ("é", "ü")),
        (("scan_0000", "scan_0001"), ("scan_0000", "scan_0001")),
    ],
)
def test_labels_pair_by_name(tmp_path, images, labels):
    folder = folder_of(tmp_path / "labels", *labels)
    found = cases.find(folder_of(tmp_path / "images", *images), folder)
    paired = cases.pair(found, folder)
    assert [(case.files[0].stem, paired[case.name].stem) for case in found] == [
        *zip(images, labels, strict=True)
    ]


@pytest.mark.parametrize(
    ("labels", "words"),
    [(("a", "c"), "c.npy pairs with nothing"), (("a", "a_mask"), "both pair with a")],
)
def test_a_label_without_an_image_of_its_own_is_refused(tmp_path, labels, words):
    found = cases.find(folder_of(tmp_path / "images", "a", "b"))
    with pytest.raises(InputError, match=words):
        cases.pair(found, folder_of(tmp_path / "labels", *labels))


def test_numbered_files_are_channels_unless_the_model_has_fewer(tmp_path):
    folder = folder_of(tmp_path / "images", "x_0000", "x_0001", "y_0001")
    x, y = cases.find(folder, channels=2)
    np.testing.assert_array_equal(x.open().read()[0, 0, 0], [0, 1])
    with pytest.raises(InputError, match="no y_0000"):
        y.open()
    y.files[0].unlink()
    assert [case.name for case in cases.find(folder, channels=1)] == ["x_0000", "x_0001"]


@pytest.mark.parametrize("extension", ["png", "bmp", "tif"])
def test_nnunets_2d_pictures_are_cases_with_channels(tmp_path, extension):
    images = {"a_1": noise((6, 8, 2)), "a_2": noise((9, 7, 2))}
    for name, image in images.items():
        channels = {f"{name}_000{c}.{extension}": image[..., c] for c in range(2)}
        write_folder(tmp_path / "images", channels)
        write_folder(tmp_path / "labels", {f"{name}.{extension}": image[..., 0] % 3})
    assert cases.is_collection(tmp_path / "images")
    found = cases.find(tmp_path / "images", tmp_path / "labels")
    paired = cases.pair(found, tmp_path / "labels")
    for case, (name, image) in zip(found, images.items(), strict=True):
        source = case.open()
        np.testing.assert_array_equal(source.read()[0], image)
        ids = label_ids(read_labels(paired[name], source), source.shape)
        result = tmp_path / "results" / (case.name + source.suffix)
        write_masks(result, ids, source, LabelMap((0, 1, 2)))
        np.testing.assert_array_equal(Image.open(result), image[..., 0] % 3)
    assert extension == "tif" or cases.is_collection(tmp_path / "results")


@pytest.mark.parametrize(
    ("folder", "widths", "are_cases"),
    [
        ("imagesTs", {"a_0000": 4, "a_0001": 4}, True),
        ("labelsTr", {"a": 4, "b": 5}, True),
        ("new", {"a_0000": 4, "b_0000": 5}, True),
        ("clip", {"t1_0000": 4, "t2_0000": 4}, False),
        ("clip", {"frame_0000": 4, "frame_0001": 4}, False),
    ],
)
def test_pictures_are_cases_only_if_they_look_like_nnunets(tmp_path, folder, widths, are_cases):
    write_folder(tmp_path / folder, {f"{name}.png": noise((3, w)) for name, w in widths.items()})
    assert cases.is_collection(tmp_path / folder) == are_cases


def test_channels_line_up_by_their_geometry(tmp_path):
    image, _ = scans.scan(0)
    scans.save(tmp_path / "x_0000.nii.gz", image)
    scans.save(tmp_path / "x_0001.nii.gz", 2 * image, axes="SLA")
    (case,) = cases.find(tmp_path)
    np.testing.assert_array_equal(case.open().read(), np.stack([image, 2 * image], -1))


@pytest.mark.parametrize(
    "content",
    [
        {"labels": {"liver": 1, "both": [1, 2], "ignore": 2}, "channel_names": {"1": "CT"}},
        {"labels": {"1": "liver", "2": "ignore"}, "modality": {"0": "T1", "1": "ct"}},
    ],
)
def test_both_forms_of_dataset_json_give_names_and_ct(tmp_path, content):
    (tmp_path / "dataset.json").write_text(json.dumps(content), "utf-8-sig")
    found = dataset_json.beside(tmp_path / "imagesTr")
    assert found == dataset_json.Description({1: "liver", 2: "ignore"}, 2, (1,))


@pytest.mark.parametrize("id_", [None, "n/a", 2.5])
def test_a_label_of_dataset_json_without_an_id_is_refused(tmp_path, id_):
    (tmp_path / "dataset.json").write_text(json.dumps({"labels": {"liver": 1, "ignore": id_}}))
    with pytest.raises(InputError, match='"ignore" has no whole number'):
        dataset_json.beside(tmp_path)
