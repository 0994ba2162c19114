import keras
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


def test_unexpected_ids_and_other_shapes_are_refused():
    with pytest.raises(tf.errors.InvalidArgumentError, match=r"from 0 to 2.*ignore_class"):
        blr.DiceCrossEntropy()(IDS, LOGITS)
    for labels in (IDS[:, :1], SOFT[..., :2], IDS[0]):
        with pytest.raises(ValueError, match=r"takes class ids of shape \(2, 5, 8\)"):
            blr.DiceCrossEntropy(255)(labels, LOGITS)


def dice(found, truth, axes):
    return (2 * (found * truth).sum(axes) + 1) / (found.sum(axes) + truth.sum(axes) + 1)


@pytest.mark.parametrize("background", [True, False])
def test_class_weights_give_pytorchs_weighted_cross_entropy_and_a_weighted_mean_dice(background):
    weights, first, by_example = np.array([1, 50, 7]), int(not background), []
    for ids, logits in zip(IDS, LOGITS, strict=True):
        ids, p = ids[ids != 255], special.softmax(logits[ids != 255], -1)
        entropy = np.average(-np.log(p[np.arange(len(ids)), ids]), weights=weights[ids])
        scores = dice(p, np.eye(3)[ids], 0)
        by_example.append(entropy + 1 - np.average(scores[first:], weights=weights[first:]))
    options = {"class_weights": weights, "include_background": background, "reduction": None}
    loss = blr.DiceCrossEntropy(255, **options)
    for each in (loss, blr.DiceCrossEntropy.from_config(loss.get_config())):
        np.testing.assert_allclose(each(IDS, LOGITS), by_example, rtol=1e-5)


def test_regions_that_overlap_each_get_a_sigmoid():
    regions, weights = RNG.choice([0, 1, 255], LOGITS.shape), np.array([1, 50, 7])
    known, inside, p = regions != 255, regions == 1, special.expit(LOGITS)
    entropy = -np.where(inside, weights * np.log(p), np.log(1 - p)).mean((1, 2, 3), where=known)
    expected = entropy + 1 - np.average(dice(p * known, inside, (1, 2)), 1, weights)
    loss = blr.DiceCrossEntropy(255, class_weights=weights, multi_label=True, reduction=None)
    np.testing.assert_allclose(loss(regions, LOGITS), expected, rtol=1e-5)


@pytest.mark.parametrize(("labels", "cause"), [(SOFT + 1, "multi_label"), (IDS, "ignore_class")])
def test_labels_that_make_no_sense_stop_the_loss_under_xla_too(labels, cause):
    with pytest.raises(tf.errors.InvalidArgumentError, match=cause):
        blr.DiceCrossEntropy()(labels, LOGITS)
    compiled = tf.function(blr.DiceCrossEntropy().__call__, jit_compile=True)
    assert np.isnan(compiled(labels, LOGITS))
    with pytest.raises(tf.errors.InvalidArgumentError, match=cause):
        compiled(labels, LOGITS)


def test_weights_of_slices_must_name_their_axis():
    loss, rows = blr.DiceCrossEntropy(255), 3 * RNG.random((2, 5, 1))
    by_row = expected(SOFT * rows[..., None], LOGITS).mean()
    assert float(loss(IDS, LOGITS, rows)) == pytest.approx(by_row, rel=1e-5)
    assert float(loss(IDS, LOGITS, [[2], [0]])) == pytest.approx(expected(SOFT, LOGITS)[0], 1e-5)
    with pytest.raises(ValueError, match=r"`sample_weight` takes.*class_weights"):
        loss(IDS[..., :5], LOGITS[:, :, :5], rows[..., 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"class_weights": {0: 1, 1: 50}}, "takes a list"),
        ({"class_weights": [1, -1, 1]}, "0 or more"),
        ({"class_weights": [1, 50]}, "each of the 3 classes"),
        ({"class_weights": [1, 0, 0], "include_background": False}, "leaves no class"),
        ({"multi_label": True}, "labels of the logits' shape"),
    ],
)
def test_options_that_do_not_suit_the_labels_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        blr.DiceCrossEntropy(255, **options)(IDS, LOGITS)


def test_a_model_that_ends_in_a_softmax_is_refused():
    model = keras.Sequential([keras.layers.Dense(3, "softmax")])
    model.compile("sgd", blr.DiceCrossEntropy(255))
    with pytest.raises(ValueError, match="takes logits"):
        model.evaluate(LOGITS, IDS, verbose=0)


def test_the_metric_pools_the_labelled_voxels_of_the_classes_that_occur():
    logits = np.pad(LOGITS, [(0, 0)] * 3 + [(0, 1)], constant_values=-99)  # Class 3 never occurs.
    found, truth = logits.argmax(-1)[IDS != 255], IDS[IDS != 255]
    pairs = [(found == n, truth == n) for n in (1, 2)]
    scores = [2 * sum(a & b) / (sum(a) + sum(b)) for a, b in pairs]
    metric = blr.Dice(ignore_class=255)
    for example in range(2):
        metric.update_state(IDS[example, None], logits[example, None])
    assert float(metric.result()) == pytest.approx(np.mean(scores))
    metric.reset_state()
    assert float(metric(IDS, 9 * np.eye(4)[IDS % 255])) == 1


def test_the_metric_scores_each_region_that_may_overlap():
    regions = RNG.choice([0, 1, 255], LOGITS.shape)
    found, truth, axes = (LOGITS > 0) & (regions != 255), regions == 1, (0, 1, 2)
    scores = 2 * (found & truth).sum(axes) / (found.sum(axes) + truth.sum(axes))
    assert float(blr.Dice(255, multi_label=True)(regions, LOGITS)) == pytest.approx(scores.mean())
