"""Digests of all that decides a result, to tell whether earlier work is work on the same thing."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data import Labels, Source
from blr_keras.runs.records import digest_file
from blr_keras.training.case import Case, digest_sources
from blr_keras.training.request import Request

_DIFFERENCES = {
    "input": "the data of --input differs",
    "geometry": "the spacing, orientation or kind of channels of --input differs",
    "labels": "the data of --labels differs",
    "init_from": "the data of --init_from differs",
}


def identify_training(
    cases: Sequence[Case], request: Request, start: Path | None
) -> dict[str, str]:
    """Returns all that decides a run's weights, by flag. Data goes in as digests."""
    return {
        **request.as_flags(),
        "input": digest_sources(case.source for case in cases),
        "geometry": _digest_text([(_describe_geometry(c.source), c.ct_channels) for c in cases]),
        "labels": digest_labels(case.labels for case in cases),
        "init_from": digest_file(start) if start else "",
    }


def identify_prediction(
    model: str,
    volumes: Sequence[Source],
    labels: Mapping[int, Labels],
    options: Mapping[str, object],
) -> str:
    """Returns one digest of all that decides a prediction.

    Args:
        model: The digest of the model's file.
        volumes: The input, or each time of a stack.
        labels: The labels of each volume that has any, by its place among them.
        options: The flags that change the result.
    """
    known = {time: digest_labels([each]) for time, each in sorted(labels.items())}
    data = digest_sources(volumes), _describe_geometry(volumes[0]), known
    return _digest_text([model, data, sorted(options.items())])


def identify_batch(model: str, folder: Path) -> str:
    """Returns one digest of a model's digest, and of the path of the folder that it predicts."""
    return _digest_text([model, str(folder.resolve())])


def list_differences(before: Mapping[str, Any], asked: Mapping[str, str]) -> list[str]:
    """Says in words how two results of `identify_training` differ, if they do."""
    asked = dict(asked)
    if asked["recipe"] == "auto":  # It resumes with whichever recipe the run has.
        asked["recipe"] = before["recipe"]
    return [
        _DIFFERENCES.get(name)
        or f"--{name} was {before.get(name) or 'not given'} and is {value or 'not given'}"
        for name, value in asked.items()
        if before.get(name, "") not in (value, None) and name != "fine_tune"
    ]


def digest_labels(all_labels: Iterable[Labels]) -> str:
    """Returns a digest of the axis, the ids and the labelled slices."""
    digest = hashlib.sha256()
    for labels in all_labels:
        digest.update(repr((labels.axis, labels.label_map.ids)).encode())
        for index, classes in sorted(labels.slices.items()):
            digest.update(b"%d:" % index + classes.tobytes())
            if labels.objects:
                digest.update(labels.objects[index].tobytes())
    return digest.hexdigest()


def _describe_geometry(source: Source) -> tuple:
    """The same bytes in another shape or type are another image, so those count too."""
    geometry = source.geometry
    numbers = (geometry.spacing, geometry.pixel_size, geometry.affine)
    rounded = [x if x is None else [f"{v + 0.0:.6g}" for v in np.ravel(x)] for x in numbers]
    return source.shape, source.dtype.str, geometry.unit, rounded


def _digest_text(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
