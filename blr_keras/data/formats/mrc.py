"""MRC volumes from electron microscopy, through mrcfile."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.formats.axes import Layout
from blr_keras.data.formats.source import Segment, Source, valid_spacing
from blr_keras.errors import InputError, damaged, import_format

_KEPT_FIELDS = (
    *("mapc", "mapr", "maps", "nxstart", "nystart", "nzstart", "mx", "my", "mz"),
    *("cella", "cellb", "origin", "ispg"),
)
_IMOD_STAMP, _IMOD_FIELDS = 1146047817, slice(40, 48)


class MrcSource(Source):
    """The axes are z, y and x, in whatever order the file stores them."""

    extensions = (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".mrc.gz", ".map.gz")
    format_name = "MRC"
    axes = ("z", "y", "x")
    unit = "Å"

    def __init__(self, path: Path) -> None:
        self._mrcfile = import_format("mrcfile", path)
        self.streams = path.suffix.lower() != ".gz"
        self.suffix = path.suffix.lower() if self.streams else ".mrc"
        with self._open(path, self._mrcfile.open, header_only=True) as file:
            self._header = header = file.header.copy()
            with np.errstate(divide="ignore", invalid="ignore"):
                sizes = file.voxel_size
        stored = self._mrcfile.utils.data_shape_from_header(header)
        if len(stored) > 3:
            raise InputError(f"{path} is a stack of {stored[0]} volumes. Save one of them alone.")
        order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
        axes = "".join("xyz"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "zyx"
        self._layout = Layout((1, *stored)[-3:], axes)
        dtype = self._mrcfile.utils.data_dtype_from_header(header)
        is_unsigned = dtype == np.int8 and _has_unsigned_bytes(header)
        super().__init__(path, self._layout.shape, np.uint8 if is_unsigned else dtype)
        self.spacing = valid_spacing([float(sizes.z), float(sizes.y), float(sizes.x)])

    @property
    def masks_extensions(self) -> tuple[str, ...]:
        return tuple(extension for extension in self.extensions if not extension.endswith(".gz"))

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        top = max(segment.id for segment in segments)
        # Tools disagree on the sign of bytes, so those hold only ids below 128.
        mode = 0 if top < 2**7 else 1 if top < 2**15 else 6 if top < 2**16 else 2
        layout = self._layout.for_masks(self.shape[0])
        with self._mrcfile.new_mmap(path, layout.stored, mode) as file:
            for index, frame in enumerate(frames):
                file.data[layout.select(index, index + 1)] = layout.block(frame[None])
            for name in _KEPT_FIELDS:
                file.header[name] = self._header[name]
            file.header.dmin, file.header.dmax = 0, top

    def _open(self, path: Path, opener: Any, **options: bool) -> Any:
        # Older microscopes leave out parts of the header that the strict mode insists on.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return opener(path, permissive=True, **options)

    def _decode(self, start: int = 0) -> Iterator[np.ndarray]:
        opener = self._mrcfile.mmap if self.streams else self._mrcfile.open
        with self._open(self.path, opener) as file:
            if file.data is None:
                raise damaged(self.path, "it is shorter than its header says")
            frames = self._layout.frames(file.data.reshape(self._layout.stored))
            for frame in itertools.islice(frames, start, None):
                yield frame.astype(self.dtype)

    _decode_from = _decode


def _has_unsigned_bytes(header: Any) -> bool:
    """IMOD's bytes are unsigned unless it sets a flag."""
    stamp, flags = np.frombuffer(header.extra2.tobytes()[_IMOD_FIELDS], header.mode.dtype)
    return bool(stamp == _IMOD_STAMP and not flags & 1)
