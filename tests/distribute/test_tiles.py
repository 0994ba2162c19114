"""Prediction in tiles against that of the whole volume."""

import keras
import numpy as np
import pytest
import zarr

import blr_keras as blr
from blr_keras import data
from blr_keras.distribute import tiles, volume
from blr_keras.distribute.tiles import Tiler
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.model import Pipeline


def drifting(shape):
    """No tile has the mean or the variance of the whole."""
    ramp = np.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1))
    return np.float32(np.random.default_rng(0).normal(size=shape) * (1 + ramp / 9) + ramp / 3)


def assert_seamless(found, expected):
    assert np.abs(found - expected).max() < 3e-3 * np.std(expected)


@pytest.mark.parametrize("seed", range(30))
def test_tiles_keep_each_voxel_once_and_no_nearer_to_a_cut_than_the_margin(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    sizes, strides = rng.integers(1, 90, 3).tolist(), (2 ** rng.integers(3, size=3)).tolist()
    margins = {axis: stride * int(rng.integers(3)) for axis, stride in enumerate(strides)}
    most = int(rng.integers(8000, 100_000))
    monkeypatch.setattr(tiles, "USUAL_TILE_VALUES", most // 4)
    monkeypatch.setattr(Tiler, "measure_margins", lambda *_: margins)
    tiling = Tiler(None, strides, 1, 1).fit(sizes, most)
    assert np.prod(tiling.tile) <= most
    counts = np.zeros(sizes, int)
    for tile in tiling:
        counts[tile.kept] += 1
        for axis, (read, kept) in enumerate(zip(tile.read, tile.kept, strict=True)):
            assert read.start % strides[axis] == 0 and read.stop - read.start <= tiling.tile[axis]
            assert read.start == 0 or kept.start - read.start >= margins[axis]
            assert read.stop == sizes[axis] or read.stop - kept.stop >= margins[axis]
    assert (counts == 1).all()


def test_the_margin_of_plain_convolutions_is_their_reach():
    x = keras.Input([None, None, 1])
    y = keras.layers.Conv2D(2, (5, 3), padding="same")(keras.layers.Conv2D(4, 3, padding="same")(x))
    model = keras.Model(x, y)
    tiler = Tiler(lambda x: model(x[None]).numpy()[0], (1, 1), 1, 4)
    assert tiler.measure_margins((150, 130), [0, 1]) == {0: 3, 1: 2}
    image = drifting((150, 130, 1))
    assert_seamless(blr.predict_tiled(model, image, tile_size=96), model(image[None]).numpy()[0])


def test_a_model_that_looks_far_gets_a_wide_margin_or_names_the_tile_that_it_needs():
    far = keras.layers.Conv1D(1, 3, padding="same", dilation_rate=200)
    model, x = keras.Sequential([keras.Input([None, 1]), far]), drifting((2000, 1))
    assert_seamless(blr.predict_tiled(model, x, tile_size=600), model(x[None]).numpy()[0])
    with pytest.raises(ValueError, match=r"Raise `tile_size` to 480 .* looks 224 voxels"):
        blr.predict_tiled(model, x, tile_size=300)


@pytest.mark.parametrize(
    "make", [lambda: blr.Segmenter(2, 2, levels=[0]), lambda: keras.layers.GroupNormalization(1)]
)
def test_a_model_that_looks_at_its_whole_input_is_never_cut(make, monkeypatch):
    model, x = keras.Sequential([keras.Input([None, None, 1]), make()]), drifting((150, 9, 1))
    with pytest.raises(ValueError, match=r"group or instance normalisation.*Segmenter within"):
        blr.predict_tiled(model, x, tile_size=96)
    monkeypatch.setattr(tiles, "USUAL_TILE_VALUES", 8 * x.size)  # Half of it, at 16 channels.
    assert_seamless(blr.predict_tiled(model, x), model(x[None]).numpy()[0])
    monkeypatch.setattr(tiles, "USUAL_TILE_VALUES", 2 * x.size)
    with pytest.raises(ValueError, match="depend on its whole input"):
        blr.predict_tiled(model, x)


def test_the_margin_is_measured_at_the_scale_of_the_input():
    layers = [keras.layers.ReLU(threshold=50), keras.layers.Conv1D(1, 9, padding="same")]
    model, x = keras.Sequential([keras.Input([None, 1]), *layers]), 100 + drifting((300, 1))
    assert_seamless(blr.predict_tiled(model, x, tile_size=96), model(x[None]).numpy()[0])


def test_zarr_to_zarr_has_no_seams_and_reads_no_more_than_a_tile(tmp_path, monkeypatch):
    monkeypatch.setattr(volume, "_BLOCK_VALUES", 5000)
    model, x = blr.Segmenter(3, 4, levels=[0, 1, 1, 0]), drifting((61, 45, 9))
    stored, read = zarr.create_array(tmp_path / "x.zarr", data=x, chunks=(16, 16, 16)), []

    class Watched:
        shape = x.shape

        def __getitem__(self, box):
            read.append(stored[box])
            return read[-1]

    out = zarr.create_array(tmp_path / "y.zarr", shape=(*x.shape, 3), dtype="float32")
    assert blr.predict_tiled(model, Watched(), out, tile_size=36) is out
    assert_seamless(out[:], model(x[None, ..., None]).numpy()[0])
    assert max(part.size for part in read) == 36 * 36 * 9


@pytest.mark.parametrize(
    "options", [{"levels": [0, 1], "upscale": 3}, {"levels": [1, 0], "collapse_axes": [0]}]
)
def test_outputs_of_another_size_are_put_together(options):
    model, x = blr.ReversibleNet(2, 3, **options), drifting((1, 37, 51, 2))
    expected = model(x).numpy()
    assert_seamless(blr.predict_tiled(model, x, tile_size=24), expected)


def test_a_trained_model_gives_what_calling_it_gives(monkeypatch):
    monkeypatch.setattr(tiles, "USUAL_TILE_VALUES", 1000)
    network = blr.Segmenter(2, 2, levels=[1, 0], width=2, standardize=False)
    network.build((None, None, None, None, 1))
    grid = Grid(downsampling=(1.5, 1, 2))
    model, x = Pipeline(grid, data.LabelMap((0, 1))).wrap(network), drifting((130, 9, 11, 1))
    assert_seamless(blr.predict_tiled(model, x), model(x[None]).numpy()[0])


def test_arrays_that_do_not_suit_the_model_are_refused():
    model, x = blr.Segmenter(levels=[0]), np.zeros((4, 4, 4, 2))
    with pytest.raises(ValueError, match=r"`out` must have the shape \(4, 4, 4, 2\)"):
        blr.predict_tiled(model, x, np.zeros((4, 4, 4)))
    with pytest.raises(ValueError, match="takes 2 channels"):
        blr.predict_tiled(model, x[..., :1])
    with pytest.raises(ValueError, match="one volume"):
        blr.predict_tiled(model, np.stack([x, x]))
