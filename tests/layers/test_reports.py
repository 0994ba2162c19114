"""What a stack tells its user: in `summary`, in `History`, and when weights do not load."""

import re

import h5py
import keras
import numpy as np
import pytest
import tensorflow as tf

import blr_keras as blr

X = np.random.default_rng(0).normal(size=(2, 8, 3)).astype("float32")


class Holder(keras.Model):
    """Keras reaches this stack by two attributes: `inner` and `layers`."""

    def __init__(self, rank=2, **options):
        super().__init__()
        block = blr.SymmetricBLR(rank, bias_initializer="random_normal", **options)
        self.inner = blr.LeapfrogStack([block])
        self(X)

    def build(self, input_shape):
        self.inner.build(input_shape)

    def call(self, x):
        return self.inner(x)


def test_a_nested_summary_lists_each_step_with_its_level_block_and_weights(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    stack = blr.LeapfrogStack([blr.SymmetricBLR(2), keras.layers.Dense(6)], [0, 1])
    stack.blocks[1].trainable = False
    model, lines = keras.Sequential([keras.Input([8, 3]), stack]), []
    options = {"expand_nested": True, "show_trainable": True}
    model.summary(print_fn=lambda text, **_: lines.append(text), **options)
    text = re.sub(r"[\s│└]+", " ", "".join(lines))
    assert "step_0_level_0 (SymmetricBLR) (None, 8, 3) 20 Y" in text
    assert "step_1_level_1 (Dense) (None, 4, 6) 42 N" in text
    model.save_weights(tmp_path / "model.weights.h5")
    with h5py.File(tmp_path / "model.weights.h5") as file:
        assert set(file["layers/leapfrog_stack"]) == {"blocks", "vars"}


@pytest.mark.parametrize(
    "options", [{}, {"run_eagerly": True}, {"steps_per_execution": 2}], ids=str
)
def test_history_has_the_largest_error_and_other_results_stay_single_losses(options):
    stacks = [blr.LeapfrogStack([blr.SymmetricBLR(3, 3, None)] * 3, step_size=h) for h in (3, 1e-4)]
    model = keras.Sequential([keras.Input([8, 3]), *stacks])
    model.compile(keras.optimizers.SGD(0.0), "mae", **options)
    x = np.stack([X[0], 0 * X[0]])  # The last batch, of zeros, reconstructs exactly.
    history = model.fit(x, x, 1, 2, validation_data=(x, x), shuffle=False, verbose=0).history
    assert set(history) == {"loss", "val_loss", "reconstruction_error"}
    assert stacks[0].reconstruction_error == 0
    assert isinstance(model.evaluate(x, x, 1, verbose=0), float)
    assert isinstance(model.train_on_batch(x[:1], x[:1]), float)
    assert stacks[0].reconstruction_error > 10 * stacks[1].reconstruction_error
    assert history["reconstruction_error"] == pytest.approx([stacks[0].reconstruction_error] * 2)


@pytest.mark.parametrize(("saved", "loaded"), [(2, 5), (5, 3)])
def test_weights_load_into_any_max_rank_with_room_for_them(tmp_path, saved, loaded):
    source, target = Holder(2, max_rank=saved), Holder(3, max_rank=loaded)
    source.save_weights(tmp_path / "model.weights.h5")
    target.load_weights(tmp_path / "model.weights.h5")
    np.testing.assert_array_equal(target(X), source(X))
    block = target.inner.blocks[0]
    assert (block.rank, block.max_rank) == (2, loaded)
    assert not block.kernel.numpy()[..., 2:].any() and not block.bias.numpy()[2:].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"rank": 1}, "have rank 2.*max_rank=2 or more"), ({"kernel_size": 5}, r"\(3, 3\).*\(5, 3\)")],
)
def test_weights_that_do_not_fit_are_refused_for_the_true_reason(tmp_path, options, message):
    Holder().save_weights(tmp_path / "model.weights.h5")
    with pytest.raises(ValueError, match=message):
        Holder(**options).load_weights(tmp_path / "model.weights.h5")


def test_a_graph_of_a_lower_rank_than_the_weights_stops(tmp_path):
    source, target = Holder(3), Holder(1, max_rank=3)
    source.save_weights(tmp_path / "model.weights.h5")
    target.predict(X, verbose=0)
    target.load_weights(tmp_path / "model.weights.h5")
    with pytest.raises(tf.errors.InvalidArgumentError, match="compile the model again"):
        target.predict(X, verbose=0)
    target.compile()
    np.testing.assert_allclose(target.predict(X, verbose=0), source(X), atol=1e-6)
