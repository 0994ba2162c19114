"""From numbered outlines, or planes on each axis, to masks."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import ndimage

import blr_keras as blr
from tests import scenes
from tests.evaluation.test_watershed import clump, list_ious

pytestmark = pytest.mark.slow


def draw(ids, seed=0):
    """An image that darkens towards each object's edge."""
    depths = sum(
        ndimage.distance_transform_edt(ids == k, (2, 1, 1)) for k in range(1, ids.max() + 1)
    )
    return np.float32(
        20 * depths.clip(max=4) + np.random.default_rng(seed).normal(50, 5, ids.shape)
    )


def test_a_model_of_instances_parts_another_clump_and_a_picture(tmp_path):
    ids, other, options = (
        clump(),
        clump((3, 2, 4), seed=1),
        {"spacing": (2, 1, 1), "verbose": False},
    )
    rng = np.random.default_rng(0)
    labels = {i: np.append(0, rng.permutation(300)[:18] + 300)[ids[i]] for i in (2, 4, 9)}
    model = blr.train(draw(ids), labels, recipe="quick", steps=150, **options)
    found = blr.predict(model, draw(ids), labels, **options)
    assert len(np.unique(found)) == 19 and list_ious(found[4], labels[4]) == [1] * 9
    model.save(tmp_path / "model.keras")
    found = blr.predict(tmp_path, draw(other, 1), **options)
    assert len(np.unique(found)) == 25 and min(list_ious(found, other)) > 0.7
    found = blr.predict(model, draw(other, 1)[4:5], **options)
    assert len(np.unique(found)) == 9
    served = tf.saved_model.load(str(blr.export(model, tmp_path / "served")))
    assert scenes.iou(served.serve(draw(other)[None, ..., None])["labels"][0] == 1, other > 0) > 0.9


def test_a_plane_on_each_axis_finds_one_object_among_its_look_alikes():
    z, y, x = np.ogrid[-14:14, -20:20, -18:18]
    truth = (z / 8) ** 2 + (y / 11) ** 2 + (x / 9) ** 2 < 1
    unseen = (z - 9) ** 2 + (y - 14) ** 2 + (x - 12) ** 2 < 20  # No labelled plane cuts it.
    image = 100 * (truth | unseen) + np.random.default_rng(0).normal(50, 15, truth.shape)
    labels = np.where((z == 0) | (y == 0) | (x == 0), truth, 255).astype(np.uint8)
    model = blr.train(image, labels, recipe="quick", steps=100, verbose=False)
    found = blr.predict(model, image, labels, min_size=0, verbose=False) > 0
    assert model.pipeline.views == (0, 1, 2)
    assert scenes.iou(found, truth) > 0.9 and found[unseen].mean() < 0.1
