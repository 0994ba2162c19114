"""Predicting an array of any size with a Keras model, one tile at a time."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from blr_keras.distribute import tiles, volume
from blr_keras.distribute.tiles import Tiling
from blr_keras.distribute.volume import Volume
from blr_keras.layers import arguments
from blr_keras.models.reversible_net import ReversibleNet
from blr_keras.ops import graph

_ANY_STRIDE = 32  # For a model whose own is not known. It suits up to five halvings.
_ANY_WIDTH = 16
_MOST_TILE_VALUES = 4 * tiles.USUAL_TILE_VALUES
_BLOCK_VALUES = 2**24


def predict_tiled(
    model: keras.Model, array: Any, out: Any = None, *, tile_size: int | Sequence[int] | None = None
) -> Any:
    """Returns a model's outputs for one volume, without ever holding all of that in memory.

    Tiles overlap by as much as the model is measured to look, and any standardisation is that of
    the whole volume. So the result is `model(array[None])[0]`, to about a thousandth of its spread.

    Args:
        model: A `ReversibleNet`, a `Segmenter`, or any convolutional model of free sizes.
        array: `(*spatial, channels)`, as anything that slices: NumPy, a memmap, HDF5 or Zarr.
        out: Such an array of the outputs' shape, to write to. Defaults to a new one in memory.
        tile_size: The voxels of a tile along each axis, with its overlap. By default, a tile takes
            1 GB of memory, or up to 4 GB if the model looks far.

    >>> model = blr.Segmenter(num_classes=2, levels=[0, 1, 0])
    >>> x = np.random.default_rng(0).normal(size=(40, 12, 12, 1))
    >>> bool(abs(predict_tiled(model, x, tile_size=24) - model(x[None])[0]).numpy().max() < 0.01)
    True
    """
    inputs = Volume.for_model(array, model)
    shape = model.compute_output_shape((1, *inputs.sizes, inputs.channels))[not inputs.has_batch :]
    out = np.empty(shape, np.float32) if out is None else out
    if tuple(out.shape) != tuple(shape):
        raise ValueError(f"`out` must have the shape {shape}. Received shape: {tuple(out.shape)}")
    batch = (0,) * inputs.has_batch
    if hasattr(model, "stream_outputs"):  # A model that resizes its input must cut it itself.
        if tile_size is not None:
            raise ValueError("A model from `blr-keras train` chooses its tiles. Drop `tile_size`.")
        frames = model.stream_outputs(inputs.sizes, lambda: _read_frames(inputs))
        depth = getattr(out, "chunks", None) and out.chunks[len(batch)]
        for box in _divide(inputs, depth):
            out[(*batch, box)] = [next(frames) for _ in range(box.start, box.stop)]
        return out
    call, whole = functools.partial(model, training=False), None
    if isinstance(model, ReversibleNet):
        volume.check_model(model, "predict_tiled")
        call = functools.partial(volume.call_prepared, model)
    spec = tf.TensorSpec([1, *[None] * inputs.axes, inputs.channels])
    with graph.forward_only():
        traced = tf.function(call).get_concrete_function(spec)

    def network(x: np.ndarray) -> np.ndarray:
        return traced(tf.constant(x[None], tf.float32))[0].numpy()

    tiling = _choose_tiling(model, network, inputs, tile_size)
    if getattr(model, "standardize", False):
        whole = volume.merge(volume.measure(inputs.read(tile.kept)) for tile in tiling)
    for tile in tiling:
        outputs = network(volume.prepare(inputs.read(tile.read), whole))
        kept, inner = (volume.scale_box(box, model) for box in (tile.kept, tile.inner))
        out[batch + kept] = outputs[inner]
    return out


def _choose_tiling(model: keras.Model, network: Any, inputs: Volume, tile_size: Any) -> Tiling:
    sizes, axes = inputs.sizes, list(range(inputs.axes))
    strides, width = (_ANY_STRIDE,) * inputs.axes, _ANY_WIDTH
    if isinstance(model, ReversibleNet):
        strides, width = model.architecture.total_stride(inputs.axes), model.architecture.width
        axes = sorted(set(axes) - {axis % inputs.axes for axis in model.collapse_axes})
    width = max(width, inputs.channels)
    if tile_size is None and width * math.prod(sizes) <= tiles.USUAL_TILE_VALUES:
        return Tiling.of(sizes, sizes, strides, {})
    margins = tiles.measure_margins(network, strides, inputs.channels, axes)
    if tile_size is None:
        limits = tiles.USUAL_TILE_VALUES / width, _MOST_TILE_VALUES / width
        return Tiling.fit(sizes, strides, margins, *limits)
    asked = arguments.integers("tile_size", tile_size)
    if len(asked) not in (1, inputs.axes):
        raise ValueError(f"`tile_size` takes one size, or {inputs.axes}. Received: {tile_size}")
    tile = [asked[axis % len(asked)] if axis in axes else size for axis, size in enumerate(sizes)]
    return Tiling.of(sizes, tile, strides, margins)


def _divide(inputs: Volume, chunk_depth: int | None) -> list[slice]:
    """Returns runs of frames that are small, and where possible as deep as an array's chunks."""
    depth, *plane = inputs.sizes
    step = max(1, min(chunk_depth or 1, _BLOCK_VALUES // math.prod(plane)))
    return [slice(start, min(start + step, depth)) for start in range(0, depth, step)]


def _read_frames(inputs: Volume) -> Iterator[np.ndarray]:
    chunks = getattr(inputs.array, "chunks", None)
    for box in _divide(inputs, chunks and chunks[inputs.has_batch]):
        yield from inputs.read((box,))
