"""What stands around the layers, on any backend: loss, metric, rank, tiles, and the gauge."""

import keras
import numpy as np
import pytest

import blr_keras as blr
from blr_keras.errors import TrainingError
from blr_keras.ops import chunks
from tests import frameworks
from tests.frameworks import as_array, assert_all_close

X = np.random.default_rng(0).normal(size=(2, 16, 6)).astype("float32")


def test_the_loss_and_the_metric_are_their_formulas():
    logits, ids = X[..., :2], np.where(X[..., 2] > 1, 255, X[..., 3] > 0)
    known, targets = ids != 255, np.stack([ids == 0, ids == 1], -1)
    p = np.exp(logits) / np.exp(logits).sum(-1, keepdims=True)
    entropy = -(targets * np.log(p)).sum((1, 2)) / known.sum(1)
    dice = (2 * (p * targets).sum(1) + 1) / ((p * known[..., None] + targets).sum(1) + 1)
    found = as_array(blr.DiceCrossEntropy(255)(ids, logits))
    assert found == pytest.approx(np.mean(entropy + 1 - dice.mean(-1)), rel=1e-5)
    ours, theirs = known & (p[..., 1] > 0.5), ids == 1
    expected = 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum())
    assert as_array(blr.Dice(255)(ids, logits)) == pytest.approx(expected, rel=1e-5)


def test_labels_out_of_range_stop_fit_and_the_next_model_trains():
    def fit(label):
        model = blr.Segmenter(2, 1, levels=[0])
        model.compile("sgd", blr.DiceCrossEntropy())
        return model.fit(X, np.full(X.shape[:-1], label), epochs=2, verbose=0).history["loss"]

    with pytest.raises(Exception, match=r"labels.from.0.to.1"):
        fit(255)
    first, second = fit(1)
    assert second < first


@pytest.mark.parametrize(
    ("policy", "state_dtype"), [("float32", "float32"), ("mixed_float16", "float16")]
)
def test_a_segmenter_learns_from_random_patches_as_its_rank_grows(policy, state_dtype):
    ids, patch = np.uint8(X[..., 0] > 0), blr.RandomPatch((12,), total_stride=2)
    model = blr.Segmenter(2, 1, max_rank=2, levels=[1, 0], dtype=policy, state_dtype=state_dtype)
    model.compile(keras.optimizers.Adam(0.1), blr.DiceCrossEntropy(), metrics=[blr.Dice()])
    batches = (patch(X, ids) for _ in range(100))
    options = {"steps_per_epoch": 15, "callbacks": [blr.AdaptiveRank([1, 2])], "shuffle": False}
    logs = model.fit(batches, epochs=2, verbose=0, **options).history
    assert logs["rank"] == [1, 2] and logs["dice"][-1] > 0.85
    assert 0 < logs["reconstruction_error"][-1] < 0.02
    assert len(model.evaluate(X, ids, verbose=0)) == len(model.train_on_batch(X, ids)) == 2


@pytest.mark.parametrize("classes", [2, 7])
def test_the_lift_and_the_head_in_chunks_train_as_they_do_whole(classes, monkeypatch):
    results, ids = [], np.where(X[..., 2] > 1, 255, X[..., 3] > 0)
    for least in (2**30, 16):
        monkeypatch.setattr(chunks, "_LEAST_CHUNK_VALUES", least)
        keras.utils.set_random_seed(0)
        model = blr.Segmenter(classes, 1, levels=[0], width=2)
        model.compile(keras.optimizers.SGD(1.0), blr.DiceCrossEntropy(255), metrics=[blr.Dice(255)])
        logs = model.fit(X, ids, verbose=0, shuffle=False).history
        results.append([np.array([*logs["loss"], *logs["dice"]]), *model.get_weights()])
    assert_all_close(*results, 1e-4)


def test_tiles_give_the_outputs_of_the_whole():
    model, x = blr.Segmenter(2, 2, levels=[1, 0]), np.random.default_rng(0).normal(5, size=(90, 2))
    model.build((None, None, 2))
    assert_all_close(
        blr.predict_tiled(model, x, tile_size=40), model.predict(x[None], verbose=0)[0], 2e-3
    )


def unstable():
    model = blr.ReversibleNet(6, 3, levels=[0] * 4, activation=None, kernel_size=1)
    model.build(X.shape)
    model.stack.set_weights([100 * weight for weight in model.stack.get_weights()])
    return model


def test_fit_stops_with_the_stack_unchanged_when_the_states_do_not_reconstruct():
    model = unstable()
    before = model.stack.get_weights()
    model.compile(keras.optimizers.SGD(1e-9), "mae", run_eagerly=frameworks.BACKEND == "tensorflow")
    with pytest.raises(TrainingError, match="no longer reconstruct"):
        model.fit(X, X, batch_size=1, verbose=0)
    assert_all_close(model.stack.get_weights(), before, 0)


def test_a_loop_of_ones_own_stops_too_and_leaves_the_next_model_alone():
    with pytest.raises(Exception, match="no longer reconstruct"):
        as_array(frameworks.value_and_gradients(unstable(), X, compiled=True)[1][0])
    model = blr.ReversibleNet(6, 1, levels=[0])
    model.compile("sgd", "mae")
    assert model.fit(X, X, verbose=0).history["reconstruction_error"][0] < 1e-4


@pytest.mark.usefixtures("small_slabs")
def test_two_backward_passes_of_one_call_give_the_same_gradient():
    stack = blr.LeapfrogStack([blr.SymmetricBLR(2, activation="tanh")] * 2, [1, 1], 0.5)
    stack.build(X.shape)
    assert_all_close(*frameworks.differentiate_twice(stack, X), 1e-4)
