import numpy as np
import pytest
import tensorflow as tf
from scipy import special

import blr_keras as blr

RNG = np.random.default_rng(0)
LOGITS, IDS = RNG.normal(size=(2, 5, 8, 3)), RNG.choice([0, 1, 2, 255], (2, 5, 8))
SOFT = (IDS[..., None] == np.arange(3)).astype(float)


def expected(soft, logits):
    """The loss of each example."""
    p, axes = special.softmax(logits, -1) * soft.sum(-1, keepdims=True), (1, 2)
    entropy = -(soft * special.log_softmax(logits, -1)).sum((1, 2, 3)) / soft.sum((1, 2, 3))
    overlap = (special.softmax(logits, -1) * soft).sum(axes)
    return entropy + 1 - ((2 * overlap + 1) / (p.sum(axes) + soft.sum(axes) + 1)).mean(-1)


@pytest.mark.parametrize("labels", [IDS, IDS[..., None].astype(np.uint8), SOFT])
def test_ids_and_soft_labels_give_the_loss_of_the_labelled_voxels(labels):
    found = blr.DiceCrossEntropy(255, reduction=None)(labels, LOGITS)
    np.testing.assert_allclose(found, expected(SOFT, LOGITS), rtol=1e-5)


def test_weights_may_be_of_examples_or_of_voxels():
    loss, weights = blr.DiceCrossEntropy(255), RNG.random(IDS.shape)
    by_voxel = expected(SOFT * weights[..., None], LOGITS).mean()
    assert float(loss(IDS, LOGITS, weights)) == pytest.approx(by_voxel, rel=1e-5)
    assert float(loss(IDS, LOGITS, [2.0, 0.0])) == pytest.approx(expected(SOFT, LOGITS)[0], 1e-5)


def test_a_single_logit_is_that_of_class_1_against_class_0():
    ids, loss = np.where(IDS == 2, 255, IDS), blr.DiceCrossEntropy(255)
    found = loss(ids, LOGITS[..., 1:2] - LOGITS[..., :1])
    assert float(found) == pytest.approx(expected(SOFT[..., :2], LOGITS[..., :2]).mean(), 1e-5)


def test_the_sums_of_a_volumes_parts_add_up_and_no_labels_cost_nothing():
    loss = blr.DiceCrossEntropy(255)
    parts = [loss.sums(IDS[:, part], LOGITS[:, part]) for part in (slice(2), slice(2, 5))]
    whole = tf.nest.map_structure(tf.add, *parts)
    np.testing.assert_allclose(loss.from_sums(whole), expected(SOFT, LOGITS), rtol=1e-5)
    assert float(loss(np.full_like(IDS, 255), LOGITS)) == 0


def test_stray_ids_and_other_shapes_are_refused():
    with pytest.raises(tf.errors.InvalidArgumentError, match=r"from 0 to 2.*ignore_class"):
        blr.DiceCrossEntropy()(IDS, LOGITS)
    for labels in (IDS[:, :1], SOFT[..., :2], IDS[0]):
        with pytest.raises(ValueError, match=r"takes class ids of shape \(2, 5, 8\)"):
            blr.DiceCrossEntropy(255)(labels, LOGITS)
