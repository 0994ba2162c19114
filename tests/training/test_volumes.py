import numpy as np
import pytest

from blr_keras import data
from blr_keras.training.case import Case
from blr_keras.training.planning import volume_grid
from blr_keras.training.planning.volumes import choose_patch_size
from blr_keras.training.recipe import Augmentation
from blr_keras.training.sampling.arrays import OnDisk, OneHot
from blr_keras.training.sampling.locations import near_classes
from blr_keras.training.sampling.sampler import PatchSampler, PreparedCase


def sampler(folder, image, classes, size, spacing=(1, 1, 1), **limits):
    stored, classes = OnDisk.write(folder / "0.npy", np.float32(image)), np.int16(classes)
    case = PreparedCase(stored, OneHot(classes, 2), near_classes(classes, image.shape), spacing)
    return PatchSampler([case], size, 2, (1, 1, 1), Augmentation(**limits, in_3d=True), 0, True)


@pytest.mark.parametrize("finer", [1, 2])
def test_targets_stay_on_the_image_under_rotations_and_zooms(tmp_path, finer):
    inside = np.random.default_rng(0).random((4, 5, 4)).repeat(6, 0).repeat(6, 1).repeat(6, 2) > 0.5
    classes = inside.repeat(finer, 0).repeat(finer, 2)
    patches = sampler(tmp_path, inside[..., None], classes, (8, 8, 8), degrees=40, zoom=1.3)
    for step in range(10):
        images, targets = patches.draw_batch(step)
        within = targets.sum(-1) > 0.999
        assert within.mean() > 0.5
        assert np.abs(images[..., 0] - targets[..., 1])[within].mean() < (1e-5, 0.04)[finer - 1]


@pytest.mark.parametrize(("spacing", "rotated_axes"), [((1, 1, 2), 3), ((1, 1, 5), 2)])
def test_rotations_are_rigid_in_millimetres_and_stay_within_thick_slices(
    tmp_path, spacing, rotated_axes
):
    places = np.moveaxis(np.indices((30, 30, 30)), 0, -1) * spacing
    classes = np.pad([[[1]]], (15, 14), constant_values=-1)
    patches, mixed = (
        sampler(tmp_path, places, classes, (4, 4, 4), spacing, degrees=20),
        np.zeros(3),
    )
    for step in range(5):
        x = patches.draw_batch(step)[0][0]
        axes = np.array([x[1, 0, 0], x[0, 1, 0], x[0, 0, 1]]) - x[0, 0, 0]
        np.testing.assert_allclose(axes @ axes.T, np.diag(spacing) ** 2, atol=1e-3)
        mixed += np.abs(axes - np.diag(np.diag(axes))).sum(axis=1)
    assert np.sum(mixed > 0.01) == rotated_axes


def test_a_patch_is_the_whole_volume_if_that_fits_and_else_near_a_cube_in_millimetres():
    sizes, total_stride = np.array([[30, 200, 200]] * 3), (2, 8, 8)
    assert choose_patch_size(sizes, np.ones(3), total_stride, 10**7) == (30, 200, 200)
    assert choose_patch_size(sizes, np.array([4, 1, 1]), total_stride, 16 * 64 * 64) == (
        16,
        64,
        64,
    )


def test_air_marks_ct_but_large_amplitudes_do_not():
    rng, labels = np.random.default_rng(0), np.zeros((20, 20, 20), int)
    labels[5:15] = 1
    ct = np.where(labels, 60, -1000) + rng.normal(0, 10, labels.shape)
    channels = ct, rng.normal(0, 600, labels.shape), np.abs(ct), np.abs(ct)
    source = data.array_source(np.stack(channels, -1))
    known = data.labels_from_arrays(labels, source.shape)
    ranges = volume_grid.find_ct_ranges([Case("a", source, known, ct_channels=(3,))])
    assert [bool(each) for each in ranges] == [True, False, False, True]
    assert -100 < ranges[0][0] < 30 and 90 < ranges[0][1] < 200
