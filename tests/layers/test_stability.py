"""When the states do not reconstruct, no loop goes on with the wrong gradient."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import blr_keras as blr
from blr_keras.errors import TrainingError

X = np.random.default_rng(0).normal(size=(2, 16, 6)).astype("float32")
STOPS = TrainingError, tf.errors.InvalidArgumentError
CAUSE = "states.no.longer.reconstruct"


def make(gain, **options):
    """A gain of 1 is stable, and one of 100 is not."""
    model = blr.ReversibleNet(6, 3, levels=[0] * 4, activation=None, kernel_size=1)
    model.build(X.shape)
    scale(model, gain)
    model.compile(keras.optimizers.SGD(1e-9), "mae", **options)
    return model


def scale(model, gain):
    model.stack.set_weights([gain * weight for weight in model.stack.get_weights()])


def gradients(model):
    with tf.GradientTape() as tape:
        loss = tf.reduce_mean(abs(model(X)))
    return tape.gradient(loss, model.stack.weights)


@pytest.mark.parametrize("options", [{}, {"jit_compile": True}, {"run_eagerly": True}], ids=str)
def test_fit_stops_with_the_stack_unchanged_and_goes_on_once_it_is_stable(options):
    model = make(100, **options)
    before = model.stack.get_weights()
    with pytest.raises(STOPS, match=CAUSE):
        model.fit(X, X, batch_size=1, verbose=0)
    for ours, theirs in zip(model.stack.get_weights(), before, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    scale(model, 1 / 100)
    assert model.fit(X, X, 1, verbose=0).history["reconstruction_error"][0] < 1e-4


def test_sharded_stops_with_the_weights_unchanged():
    model = make(100)
    before = model.get_weights()
    with pytest.raises(TrainingError, match=CAUSE):
        blr.Sharded(model, tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])).fit(X[0], X[0])
    for ours, theirs in zip(model.get_weights(), before, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("wrap", [lambda f: f, tf.function], ids=["eager", "graph"])
def test_a_loop_of_ones_own_gets_no_gradient(wrap):
    with pytest.raises(STOPS, match=CAUSE):
        wrap(gradients)(make(100))


def test_a_loop_of_ones_own_under_xla_gets_nan_and_then_stops():
    model = make(1)
    step = tf.function(lambda: gradients(model) + gradients(model), jit_compile=True)
    assert all(np.isfinite(x).all() for x in step())
    scale(model, 100)
    assert all(np.isnan(x).all() for x in step())
    with pytest.raises(tf.errors.InvalidArgumentError, match=CAUSE):
        step()


@pytest.mark.parametrize("form", ["loop", "nested", "tape outside"])
def test_where_xla_cannot_stop_a_stable_stack_runs_and_an_unstable_one_gives_nan(form):
    model = make(1)
    inner = tf.function(lambda: gradients(model)[0], jit_compile=True)
    forward = tf.function(model, jit_compile=True)

    def loop():
        return tf.while_loop(lambda _: True, lambda _: [inner()], [inner()], maximum_iterations=2)

    def tape_outside():
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean(abs(forward(X)))
        return tape.gradient(loss, model.stack.weights[0])

    bodies = {"loop": loop, "nested": lambda: inner() + inner()}
    step = tf.function(bodies[form], jit_compile=True) if form in bodies else tape_outside
    assert np.isfinite(step()).all()
    scale(model, 100)
    assert np.isnan(step()).all()
