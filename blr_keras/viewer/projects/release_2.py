"""Taking over what release 2 kept: a folder for each input and its labels, which is only read.

drawing.npz     the ids of each painted slice, with the type's largest value for background
round-NUMBER/   a run, with `.viewer/round.json` and its masks in `.viewer/signals/`
"""

import contextlib
import dataclasses
import hashlib
import json
import shutil
from pathlib import Path

import numpy as np

from blr_keras import data
from blr_keras.errors import InputError, reading
from blr_keras.runs import flag_files, folder
from blr_keras.viewer.painting.drawing import Drawing
from blr_keras.viewer.painting.snapshot import DTYPE, Plane, Snapshot
from blr_keras.viewer.projects import images
from blr_keras.viewer.projects.images import Image
from blr_keras.viewer.projects.project import Project
from blr_keras.viewer.running import rounds
from blr_keras.viewer.running.masks import StoredMasks
from blr_keras.viewer.running.rounds import Round

DRAWING = "drawing.npz"


def find_sessions(root: Path, source: data.Source, labels: data.Labels | None) -> list[Path]:
    """Returns the folders of an input: alone, with these labels, or with any that were run on."""
    found = {root / images.identify(source), root / images.identify(source, labels)}
    for flag_file in root.glob(f"*/round-*/{folder.FLAG_FILE}"):
        with contextlib.suppress(InputError, KeyError):  # Another input's damage must not matter.
            flags = dict(line.partition("=")[::2] for line in flag_files.read(flag_file))
            if Path(flags["--input"]).resolve() == source.path.resolve():
                found.add(flag_file.parents[1])
    return sorted(each for each in found if (each / DRAWING).is_file())


def take_over(session: Path, project: Project, image: Image, names: data.LabelMap | None) -> None:
    """Gives a new project's image the paint and the last run of a session.

    Args:
        session: Its folder.
        project: It gets the classes, the recipe and the round.
        image: The session's input.
        names: The label map of the labels that it was opened with, if they are at hand.
    """
    if names:
        project.classes.adopt(names)
    with reading(session / DRAWING):
        with (session / DRAWING).open("rb") as file, np.load(file) as archive:
            stored = {name: x for name, x in archive.items() if name != "format_version"}
        paint = {}
        for name, ids in stored.items():
            axis, position, kind = name.split("/")
            values, places = np.unique(ids, return_inverse=True)
            numbers = [_find_number(project, int(x), np.iinfo(ids.dtype).max) for x in values]
            table = np.array(numbers, DTYPE)
            paint[Plane(int(axis), int(position))] = table[places], kind != "SCRIBBLES"
        image.drawing = Drawing(image.drawing.shape, paint)
    for path in sorted(session.glob("round-*"), reverse=True):
        if (path / folder.FLAG_FILE).exists() and not (path / folder.CHECKPOINT).exists():
            with reading(path):
                _take_round(path, project, image)
            return


def _find_number(project: Project, id_: int, background: int) -> int:
    label_map = data.LabelMap((0 if id_ == background else id_,))
    return project.classes.adopt(label_map)[0] if id_ else 0


def _take_round(path: Path, project: Project, image: Image) -> None:
    private = path / ".viewer"
    recipe, axis, ids, digest = json.loads((private / "round.json").read_bytes())
    target, label_map = project.choose_round_folder(may_resume=False), data.LabelMap(tuple(ids))
    shutil.copytree(path, target, ignore=shutil.ignore_patterns(".*"))
    by_slice = json.loads((private / "signals/signal.json").read_bytes())["doubts"]
    classes = np.load(private / "signals/final.npy", mmap_mode="r")
    unknown = np.zeros((len(classes), 1, 1), np.uint8)  # It kept no uncertainty of each voxel.
    stored = StoredMasks(axis, classes, unknown, by_slice, None)
    stored.save(rounds.locate_masks(target, image.name))
    drawn, project.recipe = image.drawing.snapshot, "quick" if recipe == "quick" else "auto"
    taken = Round(target, project.recipe, axis, label_map, project.classes.adopt(label_map), {})
    is_current = digest == _digest(drawn, taken)
    taken = dataclasses.replace(taken, digests={image.name: drawn.digest if is_current else ""})
    taken.finish()
    project.use_round(taken)


def _digest(drawn: Snapshot, round_: Round) -> str:
    """Returns release 2's digest of some paint, which tells whether a round has seen it."""
    found = hashlib.sha256(repr((round_.label_map.ids, list(drawn.slices))).encode())
    for classes in drawn.to_classes(round_.numbers).values():
        found.update(classes.tobytes())
    return found.hexdigest()
