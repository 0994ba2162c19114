"""Brings one volume onto the grid of another: by geometry, or else by the formats' conventions."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from absl import logging

from blr_keras.data.formats.segy import SegySource
from blr_keras.data.formats.source import Source, format_shape
from blr_keras.errors import InputError

_AS_STORED, _REVERSED = (0, 1, 2), (2, 1, 0)
_CORNER_TOLERANCE, _CROP_TOLERANCE = 0.5, 0.1  # In voxels.


@dataclasses.dataclass(frozen=True, eq=False)
class Alignment:
    """How a volume lies on a grid.

    Attributes:
        order: For each axis of the grid, the volume's axis along it.
        indices: For each axis of the grid, the volume's index at each position, or -1 for none.
            None means that the positions are the indices.
        known: Which positions along the first two axes the volume says anything about, if it is
            not to be taken as zero beyond its ends.
        note: What was done, in words.
    """

    order: tuple[int, ...] = _AS_STORED
    indices: Sequence[np.ndarray] | None = None
    known: np.ndarray | None = None
    note: str = ""

    @property
    def is_identity(self) -> bool:
        """Whether the volume already lies on the grid."""
        return self.order == _AS_STORED and self.indices is None

    def shape(self, volume: Source) -> tuple[int, ...]:
        """Returns the size that the volume has on the grid, before any frames are cut off."""
        if self.indices is not None:
            return tuple(map(len, self.indices))
        return tuple(grid_of(volume)[axis] for axis in self.order)

    def apply(self, values: np.ndarray, depth: int) -> np.ndarray:
        """Returns the first `depth` frames of the grid. What is not known is -1."""
        values = values.transpose(*self.order, 3)
        if self.indices is None:
            return values[:depth]
        indices = [self.indices[0][:depth], *self.indices[1:]]
        values = values[np.ix_(*indices)]
        if self.known is not None:
            values = values.astype(np.result_type(values.dtype, np.int8), copy=False)
            values[~self.known[:depth]] = -1
        for axis, each in enumerate(indices):
            np.moveaxis(values, axis, 0)[each < 0] = 0 if self.known is None else -1
        return values


def grid_of(source: Source) -> tuple[int, ...]:
    """Returns the size of a source before any frames are cut off."""
    return source.full_depth, *source.shape[1:3]


def align(volume: Source, source: Source, transpose: bool | None = None) -> Alignment:
    """Returns how `volume` lies on `source`. `transpose` settles what the files leave open."""
    if isinstance(volume, SegySource) and isinstance(source, SegySource):
        return _by_lines(volume, source)
    if found := _by_affines(volume, source):
        return found
    formats_differ = {is_x_first(volume), is_x_first(source)} == {True, False}
    fits = [Alignment(order).shape(volume) == grid_of(source) for order in (_AS_STORED, _REVERSED)]
    if transpose is None and formats_differ and all(fits):
        raise InputError(
            f"{volume.path} and {source.path} keep their axes in opposite orders, and the size "
            f"({format_shape(grid_of(source))}) fits either way. Pass --transpose_labels if the "
            "labels were drawn in a viewer, or --notranspose_labels if they were saved from the "
            "input's array. Then look at `blr-keras check --preview`."
        )
    if transpose is None:
        transpose = fits == [False, True] and bool(is_x_first(volume) or is_x_first(source))
    if transpose:
        return Alignment(_REVERSED, note="their axes are reversed, as from (z, y, x) to (x, y, z)")
    return Alignment()


def is_x_first(source: Source) -> bool | None:
    """Whether x comes before y among the axes. None if the file does not say."""
    if "x" in source.axes and "y" in source.axes:
        return source.axes.index("x") < source.axes.index("y")
    return None


def on_grid_of(volume: Source, source: Source) -> Source:
    """Returns `volume`, turned by the affines to lie as `source` does."""
    alignment = _by_affines(volume, source)
    return volume if alignment is None or alignment.is_identity else _Aligned(volume, alignment)


class _Aligned(Source):
    streams = False

    def __init__(self, volume: Source, alignment: Alignment) -> None:
        super().__init__(volume.path, (*alignment.shape(volume), volume.shape[3]), volume.dtype)
        self._volume, self._alignment = volume, alignment
        self.cut(volume.options.max_frames or self.full_depth)
        volume.shape = (volume.full_depth, *volume.shape[1:])

    def _decode(self) -> Iterator[np.ndarray]:
        return iter(self._alignment.apply(self._volume.read(), self.shape[0]))


def _by_affines(volume: Source, source: Source) -> Alignment | None:
    """Returns None if the files do not say where they lie."""
    if volume.stated_affine is None or source.stated_affine is None:
        return None
    are_placed = volume.affine is not None and source.affine is not None
    mine, theirs = volume.stated_affine, source.stated_affine
    if np.allclose(mine, theirs, atol=1e-4) and grid_of(volume) == grid_of(source):
        if is_x_first(volume) == is_x_first(source):
            return Alignment()
    elif volume.unit != source.unit and volume.affine is not None and source.affine is not None:
        mine, theirs = volume.affine, source.affine
    exact = np.linalg.pinv(theirs) @ mine  # From the volume's indices to the source's.
    order = tuple(np.abs(exact[:3, :3]).argmax(axis=1).tolist())
    sizes, grid = np.array(grid_of(volume)), np.array(grid_of(source))
    signs = np.where(exact[range(3), order] < 0, -1, 1)
    whole = np.zeros((3, 4))
    whole[range(3), order], whole[:, 3] = signs, np.rint(exact[:3, 3])
    corners = np.array(list(itertools.product(*((0, size - 1) for size in sizes), (1,)))).T
    places = whole @ corners
    miss = np.abs(exact[:3] @ corners - places).max() if len(set(order)) == 3 else np.inf
    before, after = places.min(axis=1), grid - 1 - places.max(axis=1)
    margins = np.concatenate([before, after])

    is_same_box = not margins.any() and miss <= _CORNER_TOLERANCE
    # Labels of the image's own size that lie beside it are more likely another scan's.
    is_crop = (sizes[list(order)] != grid).any() and miss <= _CROP_TOLERANCE
    is_crop &= volume.affine is not None or bool(volume.segments)
    is_crop &= bool(((before < grid) & (after < grid)).all())
    if is_same_box or is_crop:
        indices = [(np.arange(grid[a]) - int(whole[a, 3])) * signs[a] for a in range(3)]
        indices = [np.where((i >= 0) & (i < sizes[order[a]]), i, -1) for a, i in enumerate(indices)]
        if is_same_box and order == _AS_STORED and (signs > 0).all():
            return Alignment()
        if (margins < 0).any():
            logging.warning(
                "%s reaches beyond %s; that part is left out.", volume.path, source.path
            )
        around = ", with 0 around them" if (margins > 0).any() else ""
        return Alignment(order, indices, note=f"placed by their geometry{around}")
    if not are_placed:
        logging.warning(
            "%s or %s has no position in space: pairing them voxel by voxel.",
            volume.path,
            source.path,
        )
        return None
    offset = np.abs(margins).max() if miss <= _CROP_TOLERANCE else miss
    how_far = f"up to {offset:.1f} voxels off" if np.isfinite(offset) else "askew to"
    raise InputError(
        f"By their affines, {volume.path} ({format_shape(sizes.tolist())}) lies {how_far} "
        f"{source.path} ({format_shape(grid.tolist())}). Check that they belong together. Then "
        "resample the labels to the image's grid or, if they already match voxel by voxel, save "
        "them with the image's affine."
    )


def _by_lines(volume: SegySource, source: SegySource) -> Alignment:
    indices = []
    for mine, theirs in zip(volume.coordinates, source.coordinates, strict=True):
        at = {round(float(value), 3): index for index, value in enumerate(mine)}
        indices.append(np.array([at.get(round(float(value), 3), -1) for value in theirs]))
    if volume.shape[2] == source.shape[2]:  # Scripts often leave the times at their defaults.
        is_shifted = np.count_nonzero(indices[2] >= 0) > 1 and (np.diff(indices[2]) == 1).any()
        if not (is_shifted and volume.coordinates[2][0]):
            indices[2] = np.arange(source.shape[2])
    if not all((each >= 0).any() for each in indices):
        if grid_of(volume) != grid_of(source):
            raise InputError(
                f"{volume.path} ({volume.notes[0]}) has no traces or times in common with "
                f"{source.path} ({source.notes[0]}). Check that they belong together, and "
                "--segy_bytes."
            )
        logging.warning(
            "%s and %s share no lines: pairing them trace by trace.", volume.path, source.path
        )
        return Alignment()
    has_trace = volume.has_trace[np.ix_(*indices[:2])]
    is_same = grid_of(volume) == grid_of(source)
    is_same &= all(np.array_equal(each, np.arange(len(each))) for each in indices)
    if is_same and has_trace[source.has_trace].all():
        return Alignment()
    note = f"placed by their {volume.notes[0]}; other traces are unlabelled"
    return Alignment(_AS_STORED, indices, has_trace, note)
