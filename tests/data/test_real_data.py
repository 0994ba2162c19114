import nibabel
import numpy as np
import pytest
import segyio

from blr_keras.data import LabelMap, LabelRules, open_volume, read_labels, write_masks
from blr_keras.errors import InputError
from tests.real_data import real_data

DAVIS_2016 = {
    "bear": 82,
    "car-turn": 80,
    "horsejump-low": 60,
    "mallard-water": 80,
    "rhino": 90,
    "rollerblade": 35,
    "tennis": 70,
}


def davis(year, name):
    return f"DAVIS{year}/JPEGImages/480p/{name}", f"DAVIS{year}/Annotations/480p/{name}"


@pytest.mark.parametrize(
    ("frames", "masks", "shape", "ids"),
    [
        *((*davis(2016, name), (n, 480, 854, 3), (0, 255)) for name, n in DAVIS_2016.items()),
        (*davis(2017, "bmx-trees"), (80, 480, 854, 3), (0, 1, 2)),
        (
            "videos/dogs-jump_432x240.mp4",
            "videos/dogs-jump_432x240_masks",
            (66, 240, 432, 3),
            (0, 1, 2, 3),
        ),
        ("volumes/isbi2012/image", "volumes/isbi2012/label", (30, 512, 512, 1), (0, 255)),
    ],
)
def test_real_sequences_open_with_their_labels(caplog, frames, masks, shape, ids):
    source = open_volume(real_data(frames))
    picked = (0, 10, shape[0] - 5)  # For the bear, the last is the mask with an alpha channel.
    labels = read_labels(real_data(masks), source, LabelRules(picked))
    assert (source.shape, next(source.frames()).shape) == (shape, shape[1:])
    assert (labels.label_map.ids, labels.drawn) == (ids, picked)
    assert all(0 < np.mean(classes > 0) < 0.9 for classes in labels.slices.values())
    assert not caplog.text


def test_the_squeezed_bear_video_decodes_and_refuses_the_480p_masks():
    source = open_volume(real_data("videos/bear_640x480.mp4"))
    assert sum(1 for _ in source.frames()) == source.shape[0]
    with pytest.raises(InputError, match=r"480x854.*480x640"):
        read_labels(real_data(davis(2016, "bear")[1]), source)


@pytest.mark.parametrize("name", ["hippocampus_001.nii.gz", "hippocampus_003.nii.gz"])
def test_real_mri_agrees_with_nibabel(caplog, name):
    image, label = (
        real_data(f"volumes/hippocampus/{part}/{name}") for part in ("images", "labels")
    )
    source = open_volume(image)
    np.testing.assert_allclose(source.read()[..., 0], nibabel.load(image).get_fdata(), rtol=1e-6)
    labels = read_labels(label, source)
    classes = np.stack(list(labels.slices.values()), labels.axis)
    np.testing.assert_array_equal(classes, nibabel.load(label).get_fdata())
    assert not caplog.text


def test_the_f3_survey_and_its_masks_agree_with_segyio(tmp_path):
    path = real_data("volumes/f3.sgy")
    source, cube = open_volume(path), segyio.tools.cube(path)
    np.testing.assert_array_equal(source.read()[..., 0], cube)
    write_masks(tmp_path / "masks.sgy", (cube > 0).astype(int), source, LabelMap((0, 1)))
    np.testing.assert_array_equal(segyio.tools.cube(tmp_path / "masks.sgy"), cube > 0)
