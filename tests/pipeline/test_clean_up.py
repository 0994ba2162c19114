"""Removing specks and filling holes."""

import json

import numpy as np
import pytest
from scipy import ndimage

from blr_keras.data import LabelMap, Labels, array_source
from blr_keras.errors import InputError
from blr_keras.evaluation.objects import components
from blr_keras.pipeline.clean_up import CleanUp, learn_sizes

CLASSES = LabelMap((0, 1, 2))
CORNERS = np.ones((3, 3, 3))


def label(masks, *indices):
    return Labels(0, {i: masks[i].astype(np.int16) for i in indices}, indices, CLASSES)


def clean(masks, labels=None, learnt=None, channels=1, **options):
    source = array_source(np.zeros((*masks.shape, channels), np.uint8))
    return CleanUp(**options).apply(masks, source, 0, labels, learnt)


def cells():
    """25 boxes of 6x8x8 voxels, which slice 3 crosses, and one more that it misses."""
    masks = np.zeros((16, 60, 60), np.uint8)
    for row, column in np.ndindex(5, 5):
        masks[1:7, 12 * row : 12 * row + 8, 12 * column : 12 * column + 8] = 1
    masks[9:14, :8, :8] = 1
    return masks


def with_specks(masks):
    specked = masks.copy()
    specked[10:12, 20:24, 20:24] = specked[14, 40, 40] = 1
    return specked


@pytest.mark.parametrize("seed", range(8))
def test_each_flag_does_what_scipy_does(seed, monkeypatch):
    monkeypatch.setattr(components, "_SLAB_VOXELS", 120 * (1 + seed % 3))
    random = np.random.default_rng(seed).random((8, 10, 12))
    sparse, dense = (random < 0.08).astype(np.uint8), (random < 0.75).astype(np.uint8)
    numbers, _ = ndimage.label(sparse, CORNERS)
    sizes = np.bincount(numbers.ravel())
    sizes[0] = 0
    cleaned = clean(sparse, min_size=3)
    np.testing.assert_array_equal(cleaned.masks[:], sizes[numbers] >= 3)
    assert cleaned.specks == (sizes[1:] < 3).sum()
    largest = clean(sparse, keep_largest=True).masks[:]
    np.testing.assert_array_equal(largest, numbers == sizes.argmax())
    filled = clean(dense, fill_holes=True).masks[:]
    np.testing.assert_array_equal(filled, ndimage.binary_fill_holes(dense))
    by_frame = clean(dense, channels=3, fill_holes=True).masks[:]
    np.testing.assert_array_equal(by_frame, [ndimage.binary_fill_holes(each) for each in dense])


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_no_flag_changes_a_labelled_voxel(seed, channels):
    random = np.random.default_rng(seed)
    chances = [0.9, 0.05, 0.05] if seed % 2 else [0.2, 0.7, 0.1]
    masks = random.choice(3, (8, 10, 12), p=chances).astype(np.uint8)
    is_labelled = random.random(masks.shape) < 0.2
    labels = label(np.where(is_labelled, masks.astype(int), -1), *range(8))
    options = {"min_size": 10**6, "keep_largest": True, "fill_holes": True}
    cleaned = clean(masks, labels, channels=channels, **options).masks[:]
    assert (cleaned != masks).any()
    np.testing.assert_array_equal(cleaned[is_labelled], masks[is_labelled])


def test_by_default_specks_go_and_objects_like_the_labelled_ones_stay():
    masks = cells()
    cleaned = clean(with_specks(masks), label(masks, 3))
    np.testing.assert_array_equal(cleaned.masks[:], masks)
    assert cleaned.describe(CLASSES).startswith("removed 2 specks (under 235 voxels;")
    for unchanged in (clean(with_specks(masks), label(masks, 3), min_size=0), clean(masks)):
        assert not unchanged.describe(CLASSES) and isinstance(unchanged.masks, np.ndarray)


def test_strokes_and_grazing_slices_count_for_their_whole_objects():
    masks = cells()
    masks[0, 2::12, 2::12] = 1  # Slice 0 shows one voxel of each.
    strokes = np.full(masks.shape, -1)
    strokes[3, 4::12, 4::12] = 1
    for labels in (label(masks, 0), label(strokes, 3)):
        np.testing.assert_array_equal(clean(with_specks(masks), labels).masks[:], masks)


def test_small_objects_stay_if_the_labels_show_some_but_one_slip_does_not_count():
    masks = with_specks(cells())
    masks[3, 10, 10] = 1
    assert clean(masks, label(masks, 3)).specks == 2
    masks[3:5, 20:24, 57:60] = masks[3:5, 40:44, 57:60] = 1
    cleaned = clean(masks, label(masks, 3))
    assert cleaned.specks == 1 and cleaned.masks[:][10, 20, 20] == 1


def test_one_labelled_organ_says_little_so_a_small_neighbour_and_a_broken_vessel_stay():
    masks = np.zeros((20, 40, 60), np.uint8)
    masks[:, :30, :30] = masks[8:13, 32:37, 40:45] = 1
    specked = masks.copy()
    specked[18, 38, 58] = 1
    np.testing.assert_array_equal(clean(specked, label(masks, 3)).masks[:], masks)
    masks[5::2, :30:3, 35:55] = 1
    assert not clean(masks, label(masks, 3)).specks


def test_an_object_that_recedes_in_a_film_stays():
    masks = np.zeros((3, 90, 90), np.uint8)
    masks[:2, :80, :80] = masks[2, 5, 5] = 1
    specked = masks.copy()
    specked[1, 85, 85] = 1
    np.testing.assert_array_equal(clean(specked, label(masks, 0), channels=3).masks[:], masks)


def test_a_speck_or_a_hole_takes_the_class_around_it():
    masks = np.zeros((5, 9, 14), np.uint8)
    masks[:, :, :7], masks[:, :, 11:] = 2, 1
    flawed = masks.copy()
    flawed[2, 2, 2], flawed[2, 6, 4], flawed[2, 4, 9] = 1, 0, 2
    cleaned = clean(flawed, min_size=2, fill_holes=True)
    np.testing.assert_array_equal(cleaned.masks[:], masks)
    assert cleaned.describe(CLASSES).endswith("filled 1 hole")


def test_sizes_learnt_from_labels_serve_another_input_at_its_own_spacing():
    masks = cells()
    source = array_source(masks)
    source.geometry = source.geometry.with_sizes((1, 1, 1), "mm")
    learnt = json.loads(json.dumps(learn_sizes([(source, label(masks, 3))])))
    assert CleanUp().apply(with_specks(masks), source, 0, learnt=learnt).specks == 2
    source.geometry = source.geometry.with_sizes((2000, 2000, 2000), "µm")
    assert CleanUp().apply(with_specks(masks), source, 0, learnt=learnt).specks == 1
    assert not clean(with_specks(masks), learnt=learnt).specks  # Its voxels have no known size.


@pytest.mark.parametrize("size", [-1, 2.5, "9"])
def test_a_size_that_is_no_count_is_refused(size):
    with pytest.raises(InputError, match="min_size"):
        CleanUp(size)
