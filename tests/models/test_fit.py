"""Stock `fit` and `Sharded.fit` with Keras's callbacks, losses and weights."""

import contextlib

import keras
import numpy as np
import pytest
import tensorflow as tf

import blr_keras as blr
from blr_keras import data
from blr_keras.pipeline.prediction import Predictor

X = np.random.default_rng(0).normal(size=(4, 4, 4, 1)).astype("float32")
Y = np.int32(X[..., 0] > 0)
FROM_LOGITS = keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def make(loss=FROM_LOGITS, **options):
    keras.utils.set_random_seed(0)
    model = blr.Segmenter(2, 1, levels=[0], width=2, kernel_size=1)
    model.build(X.shape)
    model.compile("adam", loss, **options)
    return model


def sharded(model):
    return blr.Sharded(model, tf.distribute.get_strategy())


class Interrupt(keras.callbacks.Callback):
    def on_epoch_begin(self, epoch, logs=None):
        if epoch == 2:
            raise KeyboardInterrupt


@pytest.mark.parametrize("wrap", [lambda model: model, sharded], ids=["stock", "sharded"])
def test_backup_and_restore_resumes_to_the_weights_of_an_undisturbed_fit(wrap, tmp_path):
    def fit(*callbacks):
        model = make()
        history = wrap(model).fit(X[:1], Y[:1], epochs=4, verbose=0, callbacks=list(callbacks))
        return history.epoch, model.get_weights()

    with contextlib.suppress(KeyboardInterrupt):
        fit(keras.callbacks.BackupAndRestore(tmp_path / "backup"), Interrupt())
    epochs, weights = fit(keras.callbacks.BackupAndRestore(tmp_path / "backup"))
    assert epochs == [2, 3]
    for ours, theirs in zip(weights, fit()[1], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)


def test_sharded_follows_a_second_compile():
    model = make(blr.DiceCrossEntropy())
    trainer = sharded(model)
    trainer.fit(X[0], Y[0], verbose=0)
    model.compile(keras.optimizers.SGD(0.0), FROM_LOGITS)
    before, expected = model.get_weights(), float(FROM_LOGITS(Y[:1], model(X[:1])))
    assert trainer.fit(X[0], Y[0], verbose=0).history["loss"] == pytest.approx([expected], 1e-5)
    for ours, theirs in zip(model.get_weights(), before, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "sparse_categorical_crossentropy"},
        {"loss": "crossentropy"},
        {"loss": [keras.losses.BinaryFocalCrossentropy()]},
        {"loss": keras.losses.categorical_crossentropy},
        {"loss": keras.losses.Tversky()},
        {"metrics": ["AUC"]},
    ],
)
def test_a_loss_or_metric_of_probabilities_is_refused(options):
    with pytest.raises(ValueError, match=r"gives logits.*from_logits=True"):
        make(**options).fit(X, Y, verbose=0)


def test_sharded_refuses_a_loss_of_probabilities_and_logits_pass():
    with pytest.raises(ValueError, match="gives logits"):
        sharded(make("sparse_categorical_crossentropy")).fit(X[0], Y[0])
    metrics = ["accuracy", "mae", keras.metrics.AUC(from_logits=True)]
    model = make(keras.losses.BinaryCrossentropy(from_logits=True), metrics=metrics)
    assert np.isfinite(model.compute_loss(X, np.eye(2)[Y], model(X)))


def test_class_weight_is_refused_with_the_right_way():
    dataset = tf.data.Dataset.from_tensors((X, Y))
    with pytest.raises(ValueError, match=r"DiceCrossEntropy\(class_weights="):
        make().fit(dataset, class_weight={0: 1, 1: 50})


def test_keras_losses_weight_examples_along_the_batch_and_refuse_other_short_weights():
    model = make()
    logits, weights = model(X), np.float32([4, 0, 0, 0])
    expected = float(FROM_LOGITS(Y[:1], logits[:1]))
    assert float(model.compute_loss(X, Y, logits, weights)) == pytest.approx(expected)
    with pytest.raises(ValueError, match="`sample_weight` takes"):
        model.compute_loss(X, Y, logits, np.ones((4, 4), "float32"))


def test_tiles_shards_and_the_tool_leave_out_padding_as_a_call_does():
    x = np.pad(9 + np.random.default_rng(0).random((9, 3, 4, 1)), [(2, 9), (0, 2), (0, 0), (0, 0)])
    model, y = blr.Segmenter(2, 1, levels=[0], width=2), np.int32(x[..., 0] > 9.5)
    model.compile(keras.optimizers.SGD(0.0), FROM_LOGITS)
    logits = model(x[None])
    np.testing.assert_allclose(blr.predict_tiled(model, x, tile_size=8), logits[0], atol=1e-3)
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    found = blr.Sharded(model, strategy).fit(x, y, verbose=0).history["loss"]
    assert found == pytest.approx([float(FROM_LOGITS(y[None], logits))], 1e-4)
    found = list(Predictor(model)(data.array_source(x)).probabilities())
    np.testing.assert_allclose(found, tf.nn.softmax(logits[0]), atol=1e-3)


def test_a_model_of_regions_that_overlap_is_served_with_a_sigmoid_for_each(tmp_path):
    model = make(blr.DiceCrossEntropy(multi_label=True))
    exported = tf.saved_model.load(str(blr.export(model, tmp_path)))
    served, logits = exported.serve(X), model(X).numpy()
    np.testing.assert_allclose(served["probabilities"], 1 / (1 + np.exp(-logits)), atol=1e-5)
    np.testing.assert_array_equal(served["labels"], logits > 0)
