"""Predicting every case of a folder. A bad one is named and skipped, and a finished one is kept."""

import dataclasses
import json
import os
from collections.abc import Sequence
from pathlib import Path

from blr_keras import data
from blr_keras.data.cases import Case
from blr_keras.errors import InputError
from blr_keras.runs.destinations import Destinations


def destinations_of(name: str, source: data.Source, folders: Destinations) -> Destinations:
    """Each result has its case's name, in the folder for results of its kind."""
    overlay = folders.overlay if source.is_sequence else None
    cutouts = folders.cutouts if source.is_sequence else None
    return Destinations(
        folders.masks / (name if source.is_sequence else name + source.suffix),
        folders.probabilities and folders.probabilities / (name + source.probabilities_suffix),
        overlay and overlay / f"{name}.mp4",
        cutouts and cutouts / name,
        folders.sizes and folders.sizes / f"{name}.csv",
    )


def check_folders(folders: Destinations, read: Sequence[Path]) -> None:
    """Results are named like the inputs, so no two of these may share a folder."""
    taken = {path.resolve() for path in read}
    for path in filter(None, dataclasses.astuple(folders)):
        if path.is_file():
            raise InputError(f"{path} is a file. For a folder of inputs, name a folder.")
        if path.resolve() in taken:
            raise InputError(f"{path} has files of the results' names. Name a folder of their own.")
        taken.add(path.resolve())


def share_of_worker(cases: Sequence[Case]) -> Sequence[Case]:
    """The cases for this task of TF_CONFIG's cluster. The tasks need no word with one another."""
    try:
        config = json.loads(os.environ["TF_CONFIG"])
        jobs = (job for job in ("chief", "worker") if job in config["cluster"])
        tasks = [(job, index) for job in jobs for index in range(len(config["cluster"][job]))]
        return cases[tasks.index((config["task"]["type"], config["task"]["index"])) :: len(tasks)]
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(
            "--strategy=multi_worker reads the cluster and this task from TF_CONFIG, which is not "
            f"set or not valid ({error}). Set it on each worker."
        ) from error
