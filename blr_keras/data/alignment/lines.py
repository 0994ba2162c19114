"""Aligns two SEG-Y cubes by their line numbers and times."""

import numpy as np

from blr_keras.data.alignment.grid import AS_STORED, Alignment, grid_of
from blr_keras.data.formats.segy import SegySource
from blr_keras.errors import InputError


def align_by_lines(volume: SegySource, source: SegySource) -> Alignment | None:
    """Returns how `volume` lies on `source`, or None if its line numbers only count its traces.

    What it does not cover is unlabelled.
    """
    indices = []
    for mine, theirs in zip(volume.coordinates, source.coordinates, strict=True):
        at = {round(float(value), 3): index for index, value in enumerate(mine)}
        indices.append(np.array([at.get(round(float(value), 3), -1) for value in theirs]))
    if volume.shape[2] == source.shape[2]:  # Scripts often leave the times at their defaults.
        is_shifted = np.count_nonzero(indices[2] >= 0) > 1 and (np.diff(indices[2]) == 1).any()
        if not (is_shifted and volume.coordinates[2][0]):
            indices[2] = np.arange(source.shape[2])
    if not all((each >= 0).any() for each in indices):
        are_counts = all(each[0] in (0, 1) for each in volume.coordinates[:2])
        if are_counts and grid_of(volume) == grid_of(source):
            return None
        raise InputError(
            f"{volume.path} ({volume.notes[0]}) has no traces or times in common with "
            f"{source.path} ({source.notes[0]}). Check that they belong together, and "
            "--segy_bytes."
        )
    has_trace = volume.has_trace[np.ix_(*indices[:2])]
    is_same = grid_of(volume) == grid_of(source)
    is_same &= all(np.array_equal(each, np.arange(len(each))) for each in indices)
    if is_same and has_trace[source.has_trace].all():
        return Alignment()
    note = f"placed by their {volume.notes[0]}; other traces are unlabelled"
    return Alignment(AS_STORED, indices, has_trace, note, outside=-1)
