"""Painted work of earlier releases: projects of format 3, and release 2's sessions.

A project of format 3 lacks only some keys of `project.json`. A session is rewritten as one.

Release 2 kept a *session* for each input and its labels, in a folder of the user's data that is
named by the key of those two. A session is only ever read.

    drawing.npz     the ids of each painted slice, with the type's largest value for background
    round-NUMBER/   a run, with `.viewer/round.json` and its masks in `.viewer/signals/`
"""

import contextlib
import hashlib
import json
import os
import shutil
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras import files
from blr_keras.data import LabelMap, Source
from blr_keras.data.formats.registry import is_volume
from blr_keras.data.labels.description import Description
from blr_keras.errors import InputError, reading

# Returns the names and values in a flag file.
ReadFlags = Callable[[Path], Sequence[tuple[str, str]]]
# By axis, position and kind of slice: class ids, with -1 where nothing is painted.
_Paint = dict[tuple[int, int, str], np.ndarray]

_DRAWING, _FLAG_FILE, _CONVERTED = "drawing.npz", "train.flags", "taken-over"


def upgrade(project: dict[str, Any]) -> dict[str, Any]:
    """Returns the content of a `project.json` in the current format."""
    if project["format_version"] < 4:  # It had no class of objects, and showed its only run.
        classes = [{**each, "is_counted": False} for each in project["classes"]]
        project = {**project, "classes": classes, "shown_run": None}
    return project


def find_sessions(
    root: Path, source: Source, keys: Collection[str], read_flags: ReadFlags
) -> list[Path]:
    """Returns the unconverted sessions that have one of the `keys`, or a run on the `source`."""
    found = {root / key for key in keys}
    for flag_file in root.glob(f"*/round-*/{_FLAG_FILE}"):
        with contextlib.suppress(InputError, KeyError):  # Another input's damage must not matter.
            if Path(dict(read_flags(flag_file))["input"]).resolve() == source.path.resolve():
                found.add(flag_file.parents[1])
    return sorted(each for each in found if (each / _DRAWING).is_file() and not _is_converted(each))


def convert_session(
    session: Path, target: Path, image: Mapping[str, Any], names: LabelMap | None
) -> None:
    """Writes a session's paint and last run as a draft project.

    Args:
        session: The session's folder.
        target: The project's folder, which must not exist.
        image: The entry of the session's input in `project.json`.
        names: The label map of the labels that the session began with, if they are at hand.
    """
    saved_ns, name = (session / _DRAWING).stat().st_mtime_ns, image["name"]
    with reading(session / _DRAWING):
        paint = _read_paint(session / _DRAWING, image["shape"])
    runs = [x.parent for x in sorted(session.glob(f"round-*/{_FLAG_FILE}"))]
    run = next((x for x in reversed(runs) if not (x / "checkpoint.npz").exists()), None)
    with reading(run or session), files.atomic(target) as partial:
        facts = (run / ".viewer/round.json").read_bytes() if run else '["auto", 0, [], ""]'
        recipe, axis, run_ids, run_digest = json.loads(facts)
        recipe = "quick" if recipe == "quick" else "auto"
        painted_ids = {id_ for each in paint.values() for id_ in np.unique(each).tolist()}
        ids = sorted({-1, 0, *painted_ids, *run_ids, *(names.ids if names else ())})
        digest = _write_paint(partial / "paint" / f"{name}.npz", paint, ids)
        if run:
            _copy_run(run, partial / "runs/0001", name, axis)
            summary = {
                "recipe": recipe,
                "axis": axis,
                "label_map": LabelMap(tuple(run_ids)).to_config(),
                "numbers": list(map(ids.index, run_ids)),
                "digests": {name: digest if run_digest == _digest(paint, run_ids) else ""},
                "earlier_j": None,
            }
            files.write_text(partial / "runs/0001/viewer/round.json", json.dumps(summary))
        project = {
            "format_version": 3,
            "is_draft": True,
            "classes": [_describe_class(ids.index(id_), id_, names) for id_ in ids[2:]],
            "images": [{**image, "keys": [*image["keys"], session.name]}],
            "current": name,
            "recipe": recipe,
        }
        files.write_text(partial / "project.json", json.dumps(project))
        os.utime(partial / "project.json", ns=(saved_ns, saved_ns))  # The latest work opens.
    files.write_text(session.parent / _CONVERTED / session.name, str(saved_ns))


def describe_labels(path: Path, read_flags: ReadFlags) -> Description | None:
    """Returns the rules for labels that release 2 saved, which only its `train.flags` states."""
    for labels in (path.absolute(), path.absolute().parent):
        flag_file = labels.parent / _FLAG_FILE
        if labels.name not in ("labels", "newer_labels") or not flag_file.is_file():
            continue
        flags = {name: int(value) for name, value in read_flags(flag_file) if value.isdecimal()}
        if flags.keys() >= {"unlabelled_id", "label_axis"}:
            volumes = list(filter(is_volume, labels.iterdir())) if path.name == labels.name else []
            masks, first_frame = volumes[0] if len(volumes) == 1 else path, flags.get("first_frame")
            return Description(masks, flags["unlabelled_id"], flags["label_axis"], first_frame)
    return None


def _is_converted(session: Path) -> bool:
    mark, saved = session.parent / _CONVERTED / session.name, (session / _DRAWING).stat()
    return mark.exists() and files.read_text(mark) == str(saved.st_mtime_ns)


def _read_paint(path: Path, shape: Sequence[int]) -> _Paint:
    paint = {}
    with path.open("rb") as file, np.load(file) as archive:
        for name in archive.keys() - {"format_version"}:
            (axis, position, kind), stored = name.split("/"), archive[name]
            ids = np.where(stored == 0, -1, stored.astype(np.int64))
            ids[stored == np.iinfo(stored.dtype).max] = 0
            plane = int(axis), range(shape[int(axis)])[int(position)], kind
            paint[plane] = ids.reshape(np.delete(shape, int(axis)))
    return dict(sorted(paint.items()))


def _write_paint(path: Path, paint: _Paint, ids: Sequence[int]) -> str:
    """Writes paint, in which a class's number is its place in `ids`. Returns format 3's digest."""
    listed = [(axis, position, kind != "SCRIBBLES") for axis, position, kind in paint]
    digest, arrays = hashlib.sha256(repr(listed).encode()), {}
    for plane, painted in paint.items():
        digest.update(numbers := np.searchsorted(ids, painted).astype("<u2").tobytes())
        arrays["/".join(map(str, plane))] = np.frombuffer(zlib.compress(numbers), np.uint8)
    path.parent.mkdir(parents=True)
    np.savez(path, allow_pickle=False, **arrays)
    return digest.hexdigest()


def _digest(paint: _Paint, ids: Sequence[int]) -> str:
    """Returns release 2's digest of paint, which tells whether a run has seen that paint."""
    planes = ", ".join(f"Plane(axis={axis}, position={position})" for axis, position, _ in paint)
    digest = hashlib.sha256(f"({tuple(ids)}, [{planes}])".encode())
    for (_, _, kind), painted in paint.items():
        known = painted if kind == "SCRIBBLES" else np.maximum(painted, 0)
        classes = np.where(np.isin(known, ids), np.searchsorted(ids, known), -1)
        digest.update(classes.astype(np.int16).tobytes())
    return digest.hexdigest()


def _copy_run(run: Path, target: Path, name: str, axis: int) -> None:
    shutil.copytree(run, target, ignore=shutil.ignore_patterns(".*"))
    by_slice = json.loads((run / ".viewer/signals/signal.json").read_bytes())["doubts"]
    masks, summary = target / "viewer/masks" / name, {"axis": axis, "by_slice": by_slice}
    files.write_text(masks / "summary.json", json.dumps({**summary, "expected_j": None}))
    classes = np.load(run / ".viewer/signals/final.npy", mmap_mode="r")
    np.save(masks / "classes.npy", classes)
    np.save(masks / "uncertainty.npy", np.zeros((len(classes), 1, 1), np.uint8))  # None was kept.


def _describe_class(number: int, id_: int, names: LabelMap | None) -> dict[str, Any]:
    """Returns a class's entry in `project.json`. Without a colour, the viewer chooses one."""
    given = next((x for x in names.segments if x.id == id_), None) if names else None
    colour = given.colour if names and names.palette and given and given.colour else b""
    hex_colour = colour.hex() if len(set(colour)) > 1 else ""  # Grey would not show on a scan.
    return {"number": number, "id": id_, "name": given.name if given else "", "colour": hex_colour}
