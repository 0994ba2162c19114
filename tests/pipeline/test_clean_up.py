"""Removing specks and filling holes."""

import numpy as np
import pytest
from scipy import ndimage

from blr_keras.data import LabelMap, Labels, array_source
from blr_keras.data.disk_cache import DiskCache
from blr_keras.errors import InputError
from blr_keras.evaluation.objects import components
from blr_keras.pipeline.clean_up import CERTAIN, CleanUp

CLASSES = LabelMap((0, 1, 2))
CORNERS = np.ones((3, 3, 3))


def label(masks, *indices):
    return Labels(0, {i: masks[i].astype(np.int16) for i in indices}, indices, CLASSES)


def clean(masks, labels=None, probabilities=None, channels=1, **options):
    source = array_source(np.zeros((*masks.shape, channels), np.uint8))
    sure = None if probabilities is None else DiskCache(CERTAIN * probabilities, np.uint8)
    return CleanUp(**options).apply(masks, source, 0, labels, sure)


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


@pytest.mark.parametrize("has_labels", [True, False])
def test_by_default_only_what_is_both_small_and_uncertain_goes(has_labels):
    masks = cells()
    masks[9:12, 20:23, 20] = masks[9:12, 30:33, 31] = 1  # A fortieth of the usual size.
    masks[9:12, 40:43, 40:43] = 1
    probabilities = np.ones(masks.shape)
    probabilities[9:] = 0.7
    probabilities[10, 31, 31] = 0.99
    labels, expected = label(masks, 3) if has_labels else None, masks.copy()
    expected[9:12, 20:23, 20:23] = 0
    cleaned = clean(masks, labels, probabilities)
    np.testing.assert_array_equal(cleaned.masks[:], expected)
    assert cleaned.describe().startswith("removed 1 speck (small and uncertain;")
    for unchanged in (clean(masks, labels, probabilities, min_size=0), clean(masks, labels)):
        assert not unchanged.describe() and isinstance(unchanged.masks, np.ndarray)


@pytest.mark.parametrize(("index", "mean", "stays"), [(12, 0.8, 0), (12, 0.97, 1), (15, 0.8, 1)])
def test_a_thin_object_must_be_sure_throughout_unless_the_volume_ends_there(index, mean, stays):
    masks, probabilities = cells(), np.ones((16, 60, 60))
    masks[index, 30:35, 30:35], probabilities[index] = 1, mean
    probabilities[index, 32, 32] = 1
    assert clean(masks, label(masks, 3), probabilities).masks[:][index, 32, 32] == stays


def test_a_class_of_which_the_network_is_never_sure_loses_nothing():
    masks = with_specks(cells())
    assert not clean(masks, None, np.full(masks.shape, 0.6)).specks


def test_an_object_that_recedes_in_a_video_stays():
    masks = np.zeros((3, 90, 90), np.uint8)
    masks[:2, :80, :80] = masks[2, 5, 5] = 1
    specked = masks.copy()
    specked[1, 85, 85] = 1
    cleaned = clean(specked, label(masks, 0), np.full(masks.shape, 0.7), channels=3)
    np.testing.assert_array_equal(cleaned.masks[:], masks)


def test_a_speck_or_a_hole_takes_the_class_around_it():
    masks = np.zeros((5, 9, 14), np.uint8)
    masks[:, :, :7], masks[:, :, 11:] = 2, 1
    flawed = masks.copy()
    flawed[2, 2, 2], flawed[2, 6, 4], flawed[2, 4, 9] = 1, 0, 2
    cleaned = clean(flawed, min_size=2, fill_holes=True)
    np.testing.assert_array_equal(cleaned.masks[:], masks)
    assert cleaned.describe().endswith("filled 1 hole")


@pytest.mark.parametrize("size", [-1, 2.5, "9"])
def test_a_size_that_is_no_count_is_refused(size):
    with pytest.raises(InputError, match="min_size"):
        CleanUp(size)
