"""Tensors from outside a stack get exact gradients as its context, and are otherwise refused."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import blr_keras as blr

RNG = np.random.default_rng(0)
X = RNG.normal(size=(3, 8, 2)).astype("float32")
TIME = RNG.normal(size=(3, 5)).astype("float32")
CLASSES = np.array([0, 2, 1], "int32")
modes = pytest.mark.parametrize("wrap", [lambda f: f, tf.function], ids=["eager", "graph"])


@keras.saving.register_keras_serializable("tests")
class Conditional(layers.Layer):
    def build(self, x_shape, context_shape):
        self.shift, self.gain = layers.Dense(x_shape[-1]), layers.Embedding(3, x_shape[-1])
        self.shift.build(context_shape["time"])
        self.gain.build()

    def call(self, x, context):
        gain, shift = 1 + self.gain(context["class"]), self.shift(context["time"])
        return tf.tanh(x * gain[:, None] + shift[:, None])


class Product(layers.Layer):
    def call(self, x, context=None):
        return x if context is None else tf.tanh(x * context[0]) + context[1] ** 2


class Captures(layers.Layer):
    def call(self, x):
        return tf.tanh(x * self.outside)


def conditional_stack(**options):
    twice, inner = Conditional(), blr.LeapfrogStack([Conditional()], **options)
    plain = blr.LeapfrogStack([blr.SymmetricBLR(2)], **options)
    blocks = [twice, Conditional(), plain, inner, twice]
    return blr.LeapfrogStack(blocks, [0, 1, 1, 0, 0], 0.7, **options)


def conditional_model():
    inputs = [keras.Input((None, 2)), keras.Input((5,)), keras.Input((), dtype="int32")]
    context = {"time": layers.Dense(4, name="embedding")(inputs[1]), "class": inputs[2]}
    return keras.Model(inputs, conditional_stack()(inputs[0], context=context))


@pytest.mark.parametrize("xla", [None, False, True], ids=["eager", "graph", "xla"])
def test_a_context_gets_the_gradient_of_ordinary_autodiff(xla):
    def gradients(stack, x, time):
        with tf.GradientTape() as tape:
            tape.watch([x, time])
            loss = tf.reduce_sum(tf.sin(stack(x, context={"time": time, "class": CLASSES})))
        found = tape.gradient(loss, [x, time, *stack.trainable_weights])
        return list(map(tf.convert_to_tensor, found))

    ours, stored = conditional_stack(), conditional_stack(gradient="stored")
    for stack in (ours, stored):
        stack(X, context={"time": TIME, "class": CLASSES})
    stored.set_weights(ours.get_weights())
    run = gradients if xla is None else tf.function(gradients, autograph=False, jit_compile=xla)
    inputs = tf.constant(X), tf.constant(TIME)
    for found, expected in zip(run(ours, *inputs), gradients(stored, *inputs), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@modes
def test_one_tensor_as_the_input_and_twice_in_the_context_matches_finite_differences(wrap):
    blocks = [Product(dtype="float64") for _ in range(3)]
    stack = blr.LeapfrogStack(blocks, step_size=0.7, dtype="float64")
    stack.build(X.shape)  # The context is optional, and comes only later.

    def loss(x):
        return tf.reduce_sum(tf.sin(stack(x, context=(x, x))))

    def gradient(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            value = loss(x)
        return tape.gradient(value, x)

    x, direction = tf.constant(X, "float64"), RNG.normal(size=X.shape)
    slope = (loss(x + 1e-7 * direction) - loss(x - 1e-7 * direction)) / 2e-7
    assert np.vdot(wrap(gradient)(x), direction) == pytest.approx(float(slope), rel=1e-5)
    last = stack.forward(x, 2 * x, context=(x, x))
    np.testing.assert_allclose(stack.inverse(*last, context=(x, x)), [x, 2 * x], atol=1e-10)


def test_a_functional_model_trains_its_embedding_and_is_saved_cloned_and_exported(tmp_path):
    model, inputs = conditional_model(), [X, TIME, CLASSES]
    before = model.get_layer("embedding").kernel.numpy()
    model.compile("sgd", "mse")
    model.fit(inputs, X, verbose=0)
    assert np.abs(model.get_layer("embedding").kernel - before).min() > 0
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_array_equal(loaded(inputs), model(inputs))
    clone = keras.models.clone_model(model)
    clone.set_weights(model.get_weights())
    np.testing.assert_array_equal(clone(inputs), model(inputs))
    model.export(tmp_path / "exported", verbose=False)
    served = tf.saved_model.load(str(tmp_path / "exported"))
    np.testing.assert_allclose(served.serve(inputs), model(inputs), atol=1e-5)


def test_a_context_that_is_missing_or_that_no_block_takes_is_refused():
    with pytest.raises(ValueError, match=r"needs a context.*stack\(x, context=c\)"):
        blr.LeapfrogStack([Conditional()])(X)
    with pytest.raises(ValueError, match=r"No block.*takes a context"):
        blr.LeapfrogStack([blr.SymmetricBLR(2)])(X, context=TIME)


def gradient_with_captured(stack, prepare):
    def gradient(x, scale):
        with tf.GradientTape() as tape:
            tape.watch([x, scale])
            stack.blocks[0].outside = prepare(scale)
            y = stack(x)
        return tape.gradient(y, [x, scale])

    return gradient


@modes
@pytest.mark.parametrize("built", [False, True], ids=["new", "built"])
def test_a_captured_tensor_that_would_lose_its_gradient_is_refused(wrap, built):
    stack = blr.LeapfrogStack([Captures(), blr.SymmetricBLR(2)])
    if built:
        stack.blocks[0].outside = 1.0
        stack.build(X.shape)
    with pytest.raises(ValueError, match=r"tensor from outside.*context="):
        wrap(gradient_with_captured(stack, tf.exp))(tf.constant(X), tf.constant(0.5))


@modes
def test_a_tensor_that_an_activation_captures_is_refused(wrap):
    stack = blr.LeapfrogStack([blr.SymmetricBLR(2, activation=lambda x: x * block.outside)])
    block = stack.blocks[0]
    with pytest.raises(ValueError, match="tensor from outside"):
        wrap(gradient_with_captured(stack, tf.exp))(tf.constant(X), tf.constant(0.5))


def test_fit_refuses_an_embedding_that_is_set_as_an_attribute():
    class Model(keras.Model):
        def __init__(self):
            super().__init__()
            self.embedding, self.stack = layers.Dense(2), blr.LeapfrogStack([Captures()])

        def call(self, x):
            self.stack.blocks[0].outside = self.embedding(x)
            return self.stack(x)

    model = Model()
    model.compile("sgd", "mse")
    with pytest.raises(ValueError, match="tensor from outside"):
        model.fit(X, X, verbose=0)


@modes
def test_a_captured_tensor_that_needs_no_gradient_is_allowed(wrap):
    found = []
    for gradient in ("reversible", "stored"):
        stack = blr.LeapfrogStack([Captures()], gradient=gradient)
        run = wrap(gradient_with_captured(stack, tf.stop_gradient))
        found.append(run(tf.constant(X), tf.constant(0.5))[0])
    np.testing.assert_allclose(*found, atol=1e-6)
