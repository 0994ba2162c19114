import tracemalloc

import numpy as np
import pytest
import tensorflow as tf
from scipy import special

import blr_keras as blr
from blr_keras import data
from blr_keras.data import disk_cache
from blr_keras.imaging.resample import resize_array
from blr_keras.pipeline import windows
from blr_keras.pipeline.coarse import Coarse
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.model import Pipeline, freeze
from blr_keras.pipeline.prediction import Predictor
from blr_keras.pipeline.slices import InGraph, Stream
from blr_keras.pipeline.stages import Config


def built(channels=2, **options):
    model = blr.Segmenter(2, 2, **{"levels": [1, 0], **options})
    model.build((None, None, None, None, channels))
    return model


def probabilities(model, volume, **options):
    return list(Predictor(model, **options)(data.array_source(volume)).probabilities())


def test_every_augmented_copy_is_put_back_where_it_came_from():
    model = built(levels=[2, 0], standardize=False)
    for block in model.stack.blocks:
        block.kernel.assign(0 * block.kernel)  # The logits are now the input.
    x = np.random.default_rng(0).normal(size=(2, 3, 6, 9, 2)).astype(np.float32)
    found = Coarse(model, (4, 4, 4), augmentations=8, mirror=True)(InGraph(tf.constant(x)), None)
    np.testing.assert_allclose(found.whole(), special.softmax(x, axis=-1), atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_a_stream_gives_each_slice_once_in_windows_of_any_length(seed):
    rng = np.random.default_rng(seed)
    depth, window = map(int, rng.integers(1, [14, 6]))
    x, y = rng.normal(size=(2, depth, 2, 3, 1)).astype(np.float32)
    found = Stream.of(x).map(lambda x, y: tf.cumsum(x, 1) * y, Stream.of(y), window=window)
    expected = [x[i - i % window : i + 1].sum(0) * y[i] for i in range(depth)]
    np.testing.assert_allclose(list(found), expected, atol=1e-5)


@pytest.mark.parametrize("depth", [41, 64])
def test_windows_with_enough_context_give_the_whole_prediction(depth):
    model, volume = built(), np.random.default_rng(0).normal(size=(depth, 4, 6, 2))
    whole = special.softmax(model(volume[None])[0], axis=-1)
    np.testing.assert_allclose(probabilities(model, volume, window=32), whole, atol=1e-3)
    with pytest.raises(ValueError, match=r"would leave seams. Raise --window to \d+"):
        probabilities(model, volume, window=4)


@pytest.mark.parametrize(("axis", "size"), [(0, None), (0, (6, 4)), (2, (4, 6))])
def test_streaming_and_the_export_both_resize_standardise_and_reorient(
    monkeypatch, tmp_path, axis, size
):
    monkeypatch.setattr(disk_cache, "_IN_MEMORY_BYTES", 1)
    network = built()
    volume = np.random.default_rng(0).integers(0, 4096, (7, 11, 9, 2)) * np.arange(1, 10)[:, None]
    slices = np.moveaxis(volume, axis, 0)
    small = np.stack([resize_array(each, size or each.shape[:2]) for each in slices])
    working = special.softmax(network(small[None])[0], axis=-1)
    expected = np.stack([resize_array(each, slices.shape[1:3]) for each in working], axis)

    linearly = (Config("upsample", {"follows_edges": False}),)
    model = Pipeline(Grid(axis, size), data.LabelMap((0, 1)), linearly).wrap(network)
    np.testing.assert_allclose(probabilities(model, volume), expected, atol=1e-4)
    exported = tf.saved_model.load(str(blr.export(model, tmp_path)))
    served = exported.serve(np.float32(volume[None]))
    np.testing.assert_allclose(served["probabilities"][0], expected, atol=1e-4)


def test_a_network_for_single_slices_takes_few_at_a_time_however_many_would_fit():
    coarse = Coarse(built(axes=(1, 2), kernel_size=(1, 3, 3)), (1, 2, 2))
    short, long = (windows.Windows().choose(coarse, (n, 192, 336, 2)) for n in (80, 800))
    assert short.tile == long.tile and long.tile[0] < 10


@pytest.mark.slow
def test_a_clip_ten_times_as_long_is_predicted_in_the_same_memory(monkeypatch):
    monkeypatch.setattr(disk_cache, "_IN_MEMORY_BYTES", 1)
    monkeypatch.setattr("blr_keras.evaluation.objects.components._SLAB_VOXELS", 4 * 96 * 96)
    model, peaks = built(axes=(1, 2)), []
    fine = freeze(built(axes=(1, 2), kernel_size=(1, 3, 3), channels=4))
    stages = tuple(map(Config, ("propagate", "refine", "mix")))
    model = Pipeline(Grid(), data.LabelMap((0, 1)), stages, boundary_network=fine).wrap(model)
    for depth in (20, 200):
        source = data.array_source(np.broadcast_to(np.eye(96)[..., None], (depth, 96, 96, 2)))
        labels = data.labels_from_arrays(dict.fromkeys([3, 9], np.tri(96) > 0), source.shape)
        tracemalloc.start()
        assert sum(1 for _ in Predictor(model, 12)(source, labels).frames()) == depth
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_a_saved_model_of_overlapping_classes_makes_no_masks(tmp_path):
    model = built()
    model.compile(loss=blr.DiceCrossEntropy(multi_label=True))
    model.save(tmp_path / "model.keras")
    with pytest.raises(ValueError, match="multi_label"):
        blr.predict(tmp_path, np.zeros((3, 4, 6, 2)), verbose=False)
