"""How much of a volume a network predicts at a time: some whole slices, or a tile."""

import dataclasses
import functools
import itertools
import math
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from absl import logging

from blr_keras import files
from blr_keras.data.formats.source import format_shape
from blr_keras.distribute.tiles import Tile, Tiler, Tiling
from blr_keras.models.step_cost import StepCost
from blr_keras.pipeline import devices
from blr_keras.pipeline.coarse import Coarse
from blr_keras.pipeline.slices import Stream

_FLAT_VOXELS = 2**18  # Slices that need no context gain no speed from larger windows.
_FLAT_VOXELS_TO_SEND = 2**21
_VOXELS_TO_READ = 2**23  # Of kept tiles, each time that their files are opened.
_REPORT_SECONDS = 30
_CERTAIN = 2**16 - 1  # A probability of 1 in a kept tile. Float16 would round 30 times as much.

TileValues = tuple[Tile, np.ndarray]
# Takes tiles with their inputs, and yields them in any order with what `predict_tile` returns.
Workers = Callable[[Coarse, Iterable[TileValues]], Iterator[TileValues]]


@dataclasses.dataclass(frozen=True)
class Windows:
    """Runs a `Segmenter`'s coarse stage on a volume of any size.

    Attributes:
        length: Number of whole slices to take at a time, if the user has given one.
        workers: The workers that predict the tiles, if this process does not.
        folder: Where finished tiles are kept, for a later run on the very same model and input.
    """

    length: int | None = None
    workers: Workers | None = None
    folder: Path | None = None

    def predict(self, coarse: Coarse, volume: Stream) -> Stream:
        """Returns the probabilities of a prepared volume."""
        stored = volume.stored()
        tiling = self.choose(coarse, stored.shape)
        if tiling.tile[1:] == tiling.sizes[1:] and not any(tiling.margins) and not self.workers:
            return coarse.predict(Stream.of(stored), tiling.tile[0])
        kept = _KeptTiles(tiling, self.folder)
        count, missing = len(list(tiling)), [tile for tile in tiling if not kept.has(tile)]
        done, reported = count - len(missing), time.monotonic()
        before = f", of which {done} are done already" if done else ""
        logging.info("Predicting in %d tiles of %s%s.", count, format_shape(tiling.tile), before)
        inputs = ((tile, stored[tile.read]) for tile in missing)
        for tile, probabilities in (self.workers or _predict_here)(coarse, inputs):
            kept.write(tile, probabilities)
            del probabilities  # It would add to the next tile's peak.
            done += 1
            if time.monotonic() > reported + _REPORT_SECONDS:
                logging.info("Tile %d of %d", done, count)
                reported = time.monotonic()
        return Stream(len(volume), kept.read_slices)

    def choose(self, coarse: Coarse, shape: Sequence[int]) -> Tiling:
        """Returns the tiles for a volume of `shape`, which has its channels last."""
        design, sizes, channels = coarse.network.architecture, tuple(shape[:3]), shape[3]
        shifts, length = coarse.augmentations > 1, self.length
        tiler = Tiler(
            coarse.compute_logits, design.total_stride(), channels, design.width, shifts=shifts
        )
        cost = StepCost(design, sizes, devices.kind(), channels)
        most = devices.memory() * math.prod(sizes) / cost.step_peak_bytes
        usual, area = min(most, tiler.usual_voxels), math.prod(sizes[1:])
        if design.is_flat and (length or area <= usual):
            voxels = _FLAT_VOXELS_TO_SEND if self.workers else _FLAT_VOXELS
            length = length or max(1, int(min(voxels, usual) // area))
            return Tiling(sizes, (min(length, sizes[0]), *sizes[1:]), (0, 0, 0))
        if length:
            return tiler.cut(sizes, (length, *sizes[1:]), "--window")
        return tiler.fit(sizes, most)


def predict_tile(coarse: Coarse, tile: Tile, values: np.ndarray) -> np.ndarray:
    """Returns the probabilities of a tile's kept box as uint16, or its logits as they are."""
    kept = coarse.predict_array(values)[tile.inner]
    return np.rint(kept * _CERTAIN).astype(np.uint16) if coarse.softmax else kept


def _predict_here(coarse: Coarse, inputs: Iterable[TileValues]) -> Iterator[TileValues]:
    return ((tile, predict_tile(coarse, tile, values)) for tile, values in inputs)


@dataclasses.dataclass(frozen=True)
class _KeptTiles:
    """A `.npy` file for each finished tile, in a `folder` or else in a temporary one."""

    tiling: Tiling
    folder: Path | None

    def has(self, tile: Tile) -> bool:
        return self._path(tile).is_file()

    def write(self, tile: Tile, probabilities: np.ndarray) -> None:
        with files.atomic(self._path(tile)) as draft:
            np.save(draft, probabilities)

    def read_slices(self) -> Iterator[np.ndarray]:
        length = max(1, _VOXELS_TO_READ // math.prod(self.tiling.sizes[1:]))
        for span, group in itertools.groupby(self.tiling, lambda tile: tile.kept[0]):
            layer = list(group)
            for start in range(0, span.stop - span.start, length):
                yield from self._join(layer, slice(start, start + length))

    def _join(self, layer: Sequence[Tile], run: slice) -> Iterator[np.ndarray]:
        """Yields a run of slices. The files are mapped anew, so that their pages do not add up."""
        runs = [np.load(self._path(tile), mmap_mode="r")[run] for tile in layer]
        for parts in zip(*runs, strict=True):
            plane = np.empty((*self.tiling.sizes[1:], parts[0].shape[-1]), np.float32)
            for tile, part in zip(layer, parts, strict=True):
                plane[tile.kept[1:]] = part
            if parts[0].dtype == np.uint16:
                plane /= _CERTAIN
            yield plane

    def _path(self, tile: Tile) -> Path:
        name = "_".join(f"{span.start}-{span.stop}" for span in tile.kept)
        return (self.folder or Path(self._temporary.name)) / f"{name}.npy"

    @functools.cached_property
    def _temporary(self) -> tempfile.TemporaryDirectory:
        return tempfile.TemporaryDirectory()
