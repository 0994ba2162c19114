"""What a Keras user expects of any layer, asked of each of ours."""

import json

import keras
import numpy as np
import pytest
import tensorflow as tf

import blr_keras as blr
from blr_keras.ops import chunks
from tests.conformance.subjects import ALL, FREE_SHAPE, OTHERS, WEIGHTED, example

every = pytest.mark.parametrize("name", ALL)
weighted = pytest.mark.parametrize("name", WEIGHTED)


def close(ours, theirs, tolerance=1e-5):
    for a, b in zip(tf.nest.flatten(ours), tf.nest.flatten(theirs), strict=True):
        a, b = np.asarray(a, float), np.asarray(b, float)
        np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max())


def value_and_gradients(layer, x):
    x = tf.convert_to_tensor(x)
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = layer(x)
        loss = tf.reduce_sum(tf.sin(y))
    return y, tape.gradient(loss, [x, *layer.trainable_weights])


def behind_dense(name, **options):
    """A model with weights ahead of the subject, so that its input's gradient matters too."""
    dense = keras.layers.Dense(4, kernel_initializer="identity")
    return keras.Sequential([keras.Input(FREE_SHAPE), dense, ALL[name](**options)])


def fit(model, **options):
    x = example()
    model.compile(keras.optimizers.SGD(0.1), "mse", **options)
    target = np.ones(model.compute_output_shape(x.shape))
    return model.fit(x, target, epochs=2, verbose=0, shuffle=False).history["loss"]


def test_every_public_layer_and_model_is_a_subject():
    public = {name: getattr(blr, name) for name in blr.__all__}
    public |= {name: getattr(blr.blocks, name) for name in blr.blocks.__all__}
    layers = {n for n, c in public.items() if isinstance(c, type) and issubclass(c, keras.Layer)}
    # Only `train` makes a `TrainedModel`.
    assert layers <= set(ALL) == set(blr._SAVED_CLASSES) - {"TrainedModel", *OTHERS}


@every
@pytest.mark.parametrize("xla", [False, True])
def test_one_trace_serves_all_sizes_as_eager_mode_does(name, xla):
    layer = ALL[name]()
    layer.build((None, *FREE_SHAPE))
    signature = [tf.TensorSpec((None, *FREE_SHAPE))]
    traced = tf.function(
        lambda x: value_and_gradients(layer, x), signature, autograph=False, jit_compile=xla
    )
    for x in (example(), example(1, (4, 2, 2)))[: 1 if xla else 2]:
        close(traced(x), value_and_gradients(layer, x))


@every
def test_functional_use_knows_the_shapes_and_has_a_summary(name):
    layer, x, lines = ALL[name](), example(), []
    inputs = keras.Input(x.shape[1:])
    model = keras.Model(inputs, layer(inputs))
    assert model.output_shape[1:] == layer(x).shape[1:]
    close(model.predict(x, verbose=0), layer(x))
    model.summary(print_fn=lines.append, expand_nested=True, line_length=120)
    assert name in lines[0] and "unbuilt" not in lines[0]


@every
def test_the_config_is_json_and_rebuilds_the_layer(name):
    layer = ALL[name](dtype="float64")
    text = json.dumps(keras.saving.serialize_keras_object(layer))
    twin = keras.saving.deserialize_keras_object(json.loads(text))
    assert json.dumps(twin.get_config()) == json.dumps(layer.get_config())
    twin(example())
    expected = layer(example())
    twin.set_weights(layer.get_weights())
    close(twin(example()), expected, 1e-12)


@every
def test_a_config_of_a_newer_format_is_refused(name):
    layer = ALL[name]()
    config = layer.get_config()
    config["format_version"] += 1
    with pytest.raises(ValueError, match=r"newer blr_keras.*Upgrade"):
        layer.from_config(config)


@every
def test_a_trained_sequential_model_survives_every_way_of_saving(name, tmp_path):
    model, x = behind_dense(name), example(1, (4, 2, 8))
    losses = fit(model)
    assert losses[1] < losses[0]
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras", safe_mode=True)
    np.testing.assert_array_equal(loaded(x), model(x))
    assert loaded.optimizer.iterations == 2
    model.save_weights(tmp_path / "model.weights.h5")
    fresh = behind_dense(name)
    fresh.load_weights(tmp_path / "model.weights.h5")
    np.testing.assert_array_equal(fresh(x), model(x))
    model.export(tmp_path / "exported", verbose=False)
    exported = tf.saved_model.load(str(tmp_path / "exported"))
    close(exported.serve(x), model(x))


@every
@pytest.mark.parametrize(
    ("policy", "tolerance"), [("float64", 1e-5), ("mixed_float16", 2e-2), ("mixed_bfloat16", 2e-1)]
)
def test_other_precisions_agree_with_float32(name, policy, tolerance):
    plain, other, x = ALL[name](), ALL[name](dtype=policy), example()
    plain(x), other(x)
    other.set_weights(plain.get_weights())
    result = tf.function(value_and_gradients, autograph=False)(other, x)
    close(result, value_and_gradients(plain, x), tolerance)
    holds_states = name in ("LeapfrogStack", "Segmenter", "ReversibleNet")
    assert result[0].dtype == (other.variable_dtype if holds_states else other.compute_dtype)
    assert other(keras.Input(FREE_SHAPE)).dtype == result[0].dtype


@weighted
def test_a_frozen_layer_passes_gradients_on_and_keeps_its_weights(name):
    model = behind_dense(name, trainable=False)
    before = model.get_weights()
    fit(model)
    changed = [not np.array_equal(a, b) for a, b in zip(before, model.get_weights(), strict=True)]
    assert changed[0] and not any(changed[2:])


@weighted
def test_regularizers_count_once_and_constraints_hold(name):
    options = {
        "kernel_regularizer": keras.regularizers.L2(0.5),
        "kernel_constraint": keras.constraints.NonNeg(),
    }
    model = behind_dense(name, **options)
    subject = getattr(model.layers[-1], "stack", model.layers[-1])
    kernels = [weight for weight in subject.weights if "kernel" in weight.name]
    penalty = sum(0.5 * np.sum(np.square(kernel)) for kernel in kernels)
    error = np.mean(np.square(model(example()) - 1))
    assert fit(model)[0] == pytest.approx(error + penalty, rel=1e-5)
    assert min(np.min(kernel) for kernel in kernels) == 0


@every
def test_two_devices_reach_the_weights_of_one(name, two_devices):
    alone = behind_dense(name)
    with two_devices.scope():
        mirrored = behind_dense(name)
        mirrored.set_weights(alone.get_weights())
        fit(mirrored)
    fit(alone)
    for ours, theirs in zip(mirrored.get_weights(), alone.get_weights(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_two_devices_take_a_wide_head_in_chunks_as_one_takes_it_whole(two_devices, monkeypatch):
    def trained(weights=None):
        model = blr.Segmenter(5, 1, levels=[0], width=2, kernel_size=1, kernel_regularizer="l2")
        model.build((None, *FREE_SHAPE))
        model.set_weights(weights or model.get_weights())
        start, loss = model.get_weights(), keras.losses.SparseCategoricalCrossentropy(True)
        model.compile(keras.optimizers.SGD(0.1), loss, metrics=["accuracy"])
        logs = model.fit(example(), example().argmax(-1), verbose=0, shuffle=False).history
        return start, [logs["loss"], logs["accuracy"], *model.get_weights()]

    start, alone = trained()
    monkeypatch.setattr(chunks, "_LEAST_CHUNK_VALUES", 64)
    with two_devices.scope():
        _, mirrored = trained(start)
    for ours, theirs in zip(mirrored, alone, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_stock_fit_with_xla_and_mixed_precision_follows_the_plain_run():
    plain, compiled = behind_dense("Segmenter"), behind_dense("Segmenter", dtype="mixed_float16")
    compiled.set_weights(plain.get_weights())
    close(np.array(fit(compiled, jit_compile=True)), np.array(fit(plain)), 1e-3)
    assert compiled.jit_compile is True
    assert 0 < compiled.layers[-1].stack.reconstruction_error < 1e-3
