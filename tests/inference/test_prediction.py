import tracemalloc

import numpy as np
import pytest
import tensorflow as tf
from scipy import special

import blr_keras as blr
from blr_keras import data
from blr_keras.inference import devices, prediction, spool, views
from blr_keras.models.architecture import Usage


def built(usage, **options):
    model = blr.Segmenter(2, 2, **{"levels": [1, 0], **options})
    model._usage = usage
    model.build((None, None, None, None, 2))
    return model


def test_every_view_is_put_back_where_it_came_from():
    model = built(Usage(views=8, mirror=True), levels=[2, 0])
    for block in model.stack.blocks:
        block.kernel.assign(0 * block.kernel)  # The logits are now the input.
    x = np.random.default_rng(0).normal(size=(2, 3, 6, 9, 2)).astype(np.float32)
    found = views.probabilities(model, tf.constant(x))
    np.testing.assert_allclose(found, special.softmax(x, axis=-1), atol=1e-5)


@pytest.mark.parametrize("depth", [41, 64])
def test_windows_with_enough_context_give_the_whole_prediction(depth):
    model = built(Usage())
    volume = np.random.default_rng(0).normal(size=(depth, 4, 6, 2)).astype(np.float32)
    whole = prediction.on_grid(model, volume)[:]
    np.testing.assert_allclose(prediction.on_grid(model, volume, window=32)[:], whole, atol=1e-5)


@pytest.mark.parametrize(("axis", "size"), [(0, ()), (0, (None, 6, 4)), (2, (4, 6, None))])
def test_streaming_through_files_gives_what_the_model_gives_in_one_piece(monkeypatch, axis, size):
    monkeypatch.setattr(spool, "_IN_MEMORY_BYTES", 1)
    model = built(Usage(slice_axis=axis, working_size=size))
    volume = np.random.default_rng(0).integers(0, 4096, (7, 11, 9, 2)) * np.arange(1, 10)[:, None]
    found = list(prediction.predict(model, data.array_source(volume)).probabilities())
    whole = tf.constant(volume[None])
    expected = model._restore(views.probabilities(model, model._prepare(whole)), whole)
    np.testing.assert_allclose(found, expected[0], atol=1e-4)


def test_a_clip_ten_times_as_long_is_predicted_in_the_same_memory(monkeypatch):
    monkeypatch.setattr(spool, "_IN_MEMORY_BYTES", 1)
    monkeypatch.setattr(devices, "memory", lambda: 100 * 2**20)
    model, peaks = built(Usage(), axes=(1, 2)), []
    for depth in (40, 400):
        source = data.array_source(np.broadcast_to(np.eye(128)[..., None], (depth, 128, 128, 2)))
        tracemalloc.start()
        assert sum(1 for _ in prediction.predict(model, source).frames()) == depth
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
