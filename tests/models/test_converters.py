"""A Segmenter in other runtimes, at sizes that its export never saw."""

import numpy as np
import pytest
import tensorflow as tf

import blr_keras as blr
from blr_keras.models import preparation


def with_onnx(model, folder):
    runtime = pytest.importorskip("onnxruntime")
    model.export(folder / "model.onnx", "onnx", verbose=False)
    session = runtime.InferenceSession(folder / "model.onnx")
    return lambda x: session.run(None, {"volume": x})[0]


def with_litert(model, folder):
    runtime = pytest.importorskip("ai_edge_litert.interpreter")
    model.export(folder / "model.tflite", "litert", verbose=False)
    run = runtime.Interpreter(str(folder / "model.tflite")).get_signature_runner()
    return lambda x: run(volume=x)["output_0"]


@pytest.mark.parametrize("convert", [with_onnx, with_litert])
@pytest.mark.slow
def test_a_converted_segmenter_takes_any_size(convert, tmp_path):
    model, rng = blr.Segmenter(2, 2, levels=[2, 0]), np.random.default_rng(0)
    model(np.zeros((1, 4, 4, 4, 2)))
    run = convert(model, tmp_path)
    for shape in [(1, 5, 6, 7, 2), (2, 1, 9, 4, 2)]:
        x = rng.random(shape, np.float32)
        x[0, ..., 1] = 3
        x[0, :, -2:] = 0
        np.testing.assert_allclose(run(x), model(x), atol=1e-5)


def test_padding_takes_no_modulo_of_a_negative_number(monkeypatch):
    """Those of C and of Python differ, and a converter may use either."""

    def as_in_c(x, y):
        return tf.truncatemod(x, y)

    monkeypatch.setattr(type(tf.constant(0)), "__mod__", as_in_c, raising=False)
    assert preparation.round_up(tf.constant(7), 4) == 8
    x = np.arange(3.0).reshape(1, 3, 1)
    expected = np.pad(x, [(0, 0), (7, 0), (0, 0)], "symmetric")
    found = preparation.reflect(tf.constant(x), 0, tf.range(-7, 3))
    np.testing.assert_array_equal(found, expected)
