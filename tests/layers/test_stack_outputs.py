"""Intermediate states, and `forward` and `inverse` in Functional models."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import blr_keras as blr
from blr_keras.ops import thresholds
from tests.layers.test_stack import assert_all_close

LEVELS = [0, 0, 1, 1, 1, 2, 1]


def make(output_steps=None, dtype="float64"):
    options = {"activation": "tanh", "bias_initializer": "random_normal", "dtype": dtype}
    blocks = [blr.SymmetricBLR(2, **options) for _ in LEVELS]
    return blr.LeapfrogStack(blocks, LEVELS, 0.5, output_steps=output_steps, dtype=dtype)


def test_each_output_is_the_last_state_of_the_stack_that_ends_there():
    stack, x = make([3, -1, 0, 3]), tf.random.normal([2, 8, 2], dtype="float64")
    found = stack(x)
    shorter = (
        blr.LeapfrogStack(stack.blocks[:count], LEVELS[:count], 0.5, dtype="float64")
        for count in (4, 7, 1, 4)
    )
    assert_all_close(found, [each(x) for each in shorter], 1e-12)
    assert stack.compute_output_shape(x.shape) == [tuple(y.shape) for y in found]


@pytest.mark.parametrize(
    ("output_steps", "mode"),
    [([1, 3, -1], "eager"), ([5, 2, 2], "eager"), ([0, -2], "graph"), ([3, 1, -1], "loops")],
)
def test_gradients_through_intermediate_states_match_stored_autodiff(
    output_steps, mode, monkeypatch
):
    monkeypatch.setattr(thresholds, "LARGE_BYTES", 0 if mode == "loops" else 2**30)
    stack, x = make(output_steps), tf.random.normal([2, 16, 2], dtype="float64")
    stack.build(x.shape)

    def gradients():
        with tf.GradientTape() as tape:
            tape.watch(x)
            loss = sum(tf.reduce_sum(tf.sin(n * y)) for n, y in enumerate(stack(x), 1))
        sources = [x, *(weight.value for weight in stack.weights)]
        return tape.gradient(loss, sources, unconnected_gradients="zero")

    found = (gradients if mode == "eager" else tf.function(gradients, autograph=False))()
    stack.gradient = "stored"
    for ours, stored in zip(found, gradients(), strict=True):
        np.testing.assert_allclose(ours, stored, atol=1e-10)


def test_a_model_with_deep_supervision_trains_and_reloads(tmp_path):
    inputs = keras.Input([None, 2])
    states = make([2, -2], "float32")(inputs)
    model = keras.Model(inputs, [keras.layers.Dense(1)(y) for y in states])
    model.compile(keras.optimizers.Adam(1e-2), ["mse", "mse"])
    x = np.random.default_rng(0).normal(size=(4, 8, 2))
    losses = model.fit(x, [x[:, ::2, :1], x[:, ::4, :1]], epochs=3, verbose=0).history["loss"]
    assert losses[-1] < losses[0]
    model.save(tmp_path / "model.keras")
    assert_all_close(keras.saving.load_model(tmp_path / "model.keras")(x), model(x), 0)


@pytest.mark.parametrize("output_steps", [[], [7], [-8], [1.0], "1"])
def test_output_steps_that_name_no_step_are_refused(output_steps):
    with pytest.raises(ValueError, match="`output_steps` takes"):
        make(output_steps)


def test_forward_and_inverse_take_symbolic_tensors_and_reload(tmp_path):
    stack, inputs = make([1], "float32"), [keras.Input([None, 2]) for _ in range(2)]
    last = stack.forward(*inputs)
    model = keras.Model(inputs, [*last, *stack.inverse(*last)])
    assert [y.shape[-1] for y in model.outputs] == [4, 4, 2, 2]
    states = [tf.random.normal([2, 8, 2]) for _ in range(2)]
    model.save(tmp_path / "model.keras")
    for each in (model, keras.saving.load_model(tmp_path / "model.keras")):
        assert len(each.weights) == len(stack.weights)
        assert_all_close(each(states), [*stack.forward(*states), *states], 1e-5)


def test_a_model_of_the_inverse_alone_can_be_cloned():
    inputs = [keras.Input([4, 4]) for _ in range(2)]
    model = keras.Model(inputs, make(dtype="float32").inverse(*inputs))
    clone = keras.models.clone_model(model)
    clone.set_weights(model.get_weights())
    states = [tf.random.normal([2, 4, 4]) for _ in range(2)]
    assert_all_close(clone(states), model(states), 0)
    assert clone.outputs[0].shape == (None, 8, 2)


@pytest.mark.parametrize("tensor", [tf.ones, keras.KerasTensor])
def test_other_channels_than_the_stack_was_built_for_are_refused(tensor):
    stack, x = make(), tensor((1, 8, 3))
    stack.build((None, None, 2))
    for call in (stack, lambda x: stack.forward(x, x), lambda x: stack.inverse(x, x)):
        with pytest.raises(ValueError, match=r"built for (2|4) channels at level (0|1)"):
            call(x)
