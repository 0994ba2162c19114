"""Parting objects that touch, on balls whose true numbers are known."""

import numpy as np
import pytest
from scipy import ndimage

from blr_keras.data.disk_cache import DiskCache
from blr_keras.evaluation.objects import watershed


def clump(counts=(2, 3, 3), sizes=(2, 1, 1), seed=0):
    """Numbered balls of radius 7 that are about 12 apart, so that each touches its neighbours."""
    grid = np.moveaxis(np.indices(counts), 0, -1).reshape(-1, 3)
    centres = 8 + 12 * grid + np.random.default_rng(seed).uniform(-0.4, 0.4, grid.shape)
    shape = np.ceil((12 * np.array(counts) + 4) / sizes).astype(int)
    ids, nearest = np.zeros(shape, int), np.full(shape, 7.0)
    for id_, centre in enumerate(centres, 1):
        axes = np.ix_(
            *(np.arange(n) * size - c for n, size, c in zip(shape, sizes, centre, strict=True))
        )
        distances = np.sqrt(sum(x**2 for x in axes))
        ids[distances < nearest], nearest = id_, np.minimum(nearest, distances)
    return ids


def list_ious(found, true):
    """For each true object, its IoU with the found one that covers most of it."""
    ious = []
    for id_ in np.unique(true[true > 0]):
        ours, theirs = found == np.bincount(found[true == id_]).argmax(), true == id_
        ious.append((ours & theirs).sum() / (ours | theirs).sum())
    return ious


@pytest.mark.parametrize("seed", range(5))
def test_every_ball_is_found_whole_wherever_the_blocks_end(seed, monkeypatch):
    true = clump(seed=seed)
    assert ndimage.label(true)[1] == 1
    block = np.random.default_rng(seed).integers(3, 25, 3).tolist() if seed else (64, 64, 64)
    monkeypatch.setattr(watershed, "_BLOCK", block)
    found = watershed.split(np.uint8(true > 0), (2, 1, 1))[:]
    np.testing.assert_array_equal(found > 0, true > 0)
    assert found.max() == 18 and min(list_ious(found, true)) > 0.8


def test_heights_are_scipys_distances_in_any_box(monkeypatch):
    monkeypatch.setattr(watershed, "_SMOOTHING", 0)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 24, 28)), 2)
    inside, sizes = noise > -0.05, (1.5, 1, 2)
    planes = DiskCache(watershed._measure_distances(x, x, 0.0 * x, sizes[1:]) for x in inside)
    box = np.s_[6:11, 3:20, 9:28]
    heights, is_object = watershed._measure_heights(planes, box, sizes, by_frame=False)
    np.testing.assert_allclose(heights, ndimage.distance_transform_edt(inside, sizes)[box], 1e-5)
    np.testing.assert_array_equal(is_object, inside[box])


def test_a_long_rod_a_full_volume_and_an_empty_one_are_not_cut(monkeypatch):
    monkeypatch.setattr(watershed, "_BLOCK", (8, 8, 8))
    rod = np.tile(np.hypot(*np.ogrid[-8:8, -8:8]) < 5, (40, 1, 1)).astype(np.uint8)
    for masks in (rod, rod.transpose(1, 2, 0), np.ones_like(rod), 0 * rod):
        np.testing.assert_array_equal(watershed.split(masks)[:], masks)


def test_a_voxel_that_hangs_on_by_a_corner_is_no_object():
    masks = np.zeros((9, 9, 9), np.uint8)
    masks[1:6, 1:6, 1:6] = masks[6, 6, 6] = 1
    np.testing.assert_array_equal(watershed.split(masks)[:], masks)


def test_a_picture_may_hold_more_than_255_objects():
    rows, columns = np.indices((1, 210, 210))[1:] % 12 - 5.5
    discs = np.uint8(np.hypot(rows, columns) < 6.5)[:, :204, :204]
    assert watershed.split(discs)[:].max() == 17 * 17


def test_what_was_drawn_apart_stays_apart_and_what_was_drawn_whole_stays_whole():
    true = clump((1, 1, 3), (1, 1, 1))
    drawn = np.where(true[8] == 3, 2, true[8])  # Two balls as one.
    drawn[(drawn == 1) & (np.arange(16) < 8)[:, None]] = 700  # One ball as two.
    found = watershed.separate(((x > 0, x > 0, 0.0 * x) for x in true), drawn={8: drawn})[:]
    assert list_ious(found[8], drawn) == [1, 1, 1]
    assert found[5, 8, 20] == found[5, 8, 32] != found[5, 8, 8]


def test_objects_keep_their_numbers_through_a_time_series():
    picture = clump((1, 2, 2), (1, 1, 1))[8]
    true = np.stack([np.pad(picture, [(0, 0), (2 * time, 30 - 2 * time)]) for time in range(8)])
    true[4:, 3:9, 52:57] = 5
    found = watershed.split(np.uint8(true > 0), by_frame=True)[:]
    assert found.max() == 5 and min(list_ious(found, true)) > 0.9
