"""Hands pynrrd the values of an NRRD file, and never more of them than its header declares.

By itself it would balloon on a small file that unpacks to far more than its header declares,
and cannot read a volume whose values lie in several files. The tests hold both.
"""

import bz2
import io
import itertools
import math
import os
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from blr_keras.errors import InputError, damaged, optional_import

# Such as "slice%03d.raw 0 11 1": the first and last number, the step, and perhaps a dimension.
_PATTERN = re.compile(r"([^%]*%\d{0,2}[di][^%]*?)\s+(-?\d+)\s+(-?\d+)\s+(-?\d+)(\s+\d+)?")
_LIST_FIELD = re.compile(r"data ?file:\s*LIST(\s+\d+D?)?\s*")
_BLOCK_FIELDS = ("type", "endian", "line skip", "lineskip", "byte skip", "byteskip")
_MOST_SKIPPED_BYTES = 2**24  # In compressed data, which must be unpacked to be skipped.


def read_header_lines(file: BinaryIO) -> Iterator[str]:
    """Yields the lines of a header, up to any list of data files."""
    for line in iter(file.readline, b""):
        text = line.decode(errors="replace")  # Given bytes, pynrrd would drop all but ASCII.
        yield text
        if _LIST_FIELD.fullmatch(text):
            return


def read_values(
    file: BinaryIO, header: Mapping[str, Any], dtype: np.dtype, path: Path
) -> np.ndarray:
    """Returns the array, given the file at `path`, which is open just after its header."""
    shape = [int(size) for size in header["sizes"]]
    count = math.prod(shape)
    data_files = list_data_files(file, header.get("data file", header.get("datafile")), path)
    if data_files is None:
        return _read_block(file, header, dtype, count).reshape(shape, order="F")
    if not data_files or count % len(data_files):
        raise damaged(path, f"its {count} values do not divide among {len(data_files)} files")
    blocks = []
    for data_file in data_files:
        with data_file.open("rb") as opened:
            blocks.append(_read_block(opened, header, dtype, count // len(data_files)))
    return np.concatenate(blocks).reshape(shape, order="F")


def list_data_files(file: BinaryIO, field: str | None, path: Path) -> list[Path] | None:
    """Returns the files that a header's field names. A "LIST" of them is the rest of `file`."""
    if field is None:
        return None
    names: Iterator[str] | Sequence[str] = [field]
    if _LIST_FIELD.fullmatch(f"data file: {field}"):
        names = [os.fsdecode(line).strip() for line in file if line.strip()]
    elif match := _PATTERN.fullmatch(field):
        first, last, step = map(int, match.group(2, 3, 4))
        names = (match[1] % number for number in range(first, last + (1 if step > 0 else -1), step))
    found = []
    for name in names:
        found.append(path.parent / name)
        if not found[-1].is_file():
            raise InputError(f"{path} keeps its values in {name}, which is missing. Copy it too.")
    return found


def _read_block(
    file: BinaryIO, header: Mapping[str, Any], dtype: np.dtype, count: int
) -> np.ndarray:
    """Reads `count` values from one data file. A byte skip of -1 counts from its end."""
    block = {key: header[key] for key in _BLOCK_FIELDS if key in header}
    encoding, size = header["encoding"].lower(), count * dtype.itemsize
    if encoding in ("gzip", "gz", "bzip2", "bz2"):
        for _ in itertools.islice(file, block.pop("line skip", block.pop("lineskip", 0))):
            pass
        skip = block.get("byte skip", block.get("byteskip", 0))
        most = size + min(_MOST_SKIPPED_BYTES, skip if skip >= 0 else _MOST_SKIPPED_BYTES)
        unpacker = zlib.decompressobj(31) if encoding[0] == "g" else bz2.BZ2Decompressor()
        unpacked = unpacker.decompress(file.read(), most + 1)
        if len(unpacked) > most:
            raise ValueError(f"it unpacks to more than the {size} bytes that its header declares")
        file, encoding = io.BytesIO(unpacked), "raw"
    block |= {"encoding": encoding, "dimension": 1, "sizes": np.array([count])}
    return optional_import("nrrd", "Reading NRRD", "pynrrd").read_data(block, file)
