"""The user's data folder: the drafts, the list of projects, and finding an input's work again."""

import contextlib
import dataclasses
import json
import os
import secrets
import shutil
import time
from pathlib import Path
from typing import Any

import platformdirs

from blr_keras import data, files
from blr_keras.data import cases
from blr_keras.errors import InputError
from blr_keras.runs import flag_files
from blr_keras.runs.inputs import name_source
from blr_keras.saved import projects as earlier
from blr_keras.viewer.painting import label_files
from blr_keras.viewer.painting.drawing import Drawing
from blr_keras.viewer.painting.label_files import GivenLabels
from blr_keras.viewer.projects import images
from blr_keras.viewer.projects.images import ArrayImage, Image
from blr_keras.viewer.projects.outside import OutsideError
from blr_keras.viewer.projects.project import FILE_NAME, Project, is_project
from blr_keras.viewer.running.messages import Input

_DRAFTS = "drafts"
# Files with a list for each project's path: its images' keys, and what it may read outside itself.
_RECENT, _ALLOWED = "recent.json", "allowed.json"


@dataclasses.dataclass(frozen=True)
class Listed:
    """A project that is not open.

    Attributes:
        keys: The keys of each of the project's images, by name.
        time: When the project was last saved.
    """

    path: Path
    keys: dict[str, list[str]]
    time: float

    @property
    def title(self) -> str:
        where = f"Draft of {', '.join(self.keys)}" if _is_draft(self.path) else str(self.path)
        return f"{where} ({time.strftime('%Y-%m-%d %H:%M', time.localtime(self.time))})"

    def find(self, key: str) -> str | None:
        """Returns the name of the image that has a key, if any has."""
        return next((name for name, keys in self.keys.items() if key in keys), None)


def read_input(path: Path, **reading: Any) -> Input:
    """Checks that a path is one image. `reading` is for `open_volume`."""
    if cases.is_collection(path):
        raise InputError(f"{path} holds several inputs. Open one of them, and then add the others.")
    name = name_source(data.open_volume(path, **reading))
    return Input(name, Path(os.path.abspath(path)), reading)  # noqa: PTH100 It resolves no link.


def list_projects() -> list[Listed]:
    """Returns the drafts and the projects that have been opened here, the latest first."""
    found = []
    for path in {*_root().glob(f"{_DRAFTS}/*"), *map(Path, _read_lists(_RECENT))}:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # Gone, or damaged.
            content, saved = json.loads((path / FILE_NAME).read_bytes()), (path / FILE_NAME).stat()
            keys = {each["name"]: each["keys"] for each in content["images"]}
            found.append(Listed(path, keys, saved.st_mtime))
    return sorted(found, key=lambda each: each.time, reverse=True)


def remember(project: Project) -> None:
    """Lists a project, with the keys of its images in case it is moved."""
    if not _is_draft(project.path):
        keys = [key for image in project.images.values() for key in image.keys]
        _write_list(_RECENT, project.path, keys)


def allow(refusal: OutsideError) -> None:
    """Lets a project read the paths for which it was refused, from now on."""
    allowed = _read_lists(_ALLOWED).get(str(refusal.project), [])
    _write_list(_ALLOWED, refusal.project, [*allowed, *refusal.paths])


def discard_draft(path: Path) -> None:
    """Removes a draft that has been saved elsewhere, or could not be made."""
    if _is_draft(path):
        shutil.rmtree(path, ignore_errors=True)


def open_path(
    path: Path, labels: Path | None = None, rules: data.LabelRules | None = None, **reading: Any
) -> tuple[Project, str]:
    """Opens a project, or the latest that has an image and any labels, or else makes a draft.

    Args:
        path: A project, something in one, or an image.
        labels: Any labels for the image. Each set of labels starts a project of its own.
        rules: How to read the labels.
        **reading: The options of `open_volume`.

    Returns:
        The project, and what to tell the user.

    Raises:
        OutsideError: If the project refers to files elsewhere. After `allow`, it opens.
    """
    path = path.expanduser().absolute()
    if folder := _find_project_around(path):
        if labels:
            raise InputError(f"{folder} is a project. Leave out --labels, and load them in it.")
        project = _open(folder)
        named = (name for name, each in project.images.items() if each.input.path == path)
        project.current = next(named, project.current)
        return project, ""
    input = read_input(path, **reading)
    source = input.open()
    given = label_files.read_file(labels, source, rules or data.LabelRules()) if labels else None
    notes = convert_earlier_work(input, given.labels if given else None)
    key = images.identify(source, given.labels if given else None)
    if listed := next((each for each in list_projects() if each.find(key)), None):
        project = _open(listed.path)
        project.current = listed.find(key) or project.current
        notes.insert(0, "Your latest work on this image is back.")
    else:
        project = create(input, given)
    notes.append(mention_others(project))
    return project, " ".join(filter(None, notes))


def create(given: Input | ArrayImage, labels: GivenLabels | None = None) -> Project:
    """Makes a draft for an image."""
    project = Project.create(_name_draft(given.name))
    try:
        project.add(image := project.prepare(given))
        if labels:
            project.take_labels(image, labels)
        else:
            project.classes.add()
        project.save()
    except BaseException:
        project.close()
        discard_draft(project.path)
        raise
    return project


def convert_earlier_work(input: Input, labels: data.Labels | None = None) -> list[str]:
    """Makes drafts of the work that earlier releases kept of an input. Returns any failures."""
    source, failures = input.open(), []
    keys = images.identify(source), images.identify(source, labels)
    stored = Input(images.to_file_name(input.name), input.path, images.drop_defaults(input.reading))
    for session in earlier.find_sessions(_root(), source, keys, flag_files.read_settings):
        entry = Image(stored, Drawing(source.shape), keys[:1]).to_config(input.path)
        names = labels.label_map if labels and session.name == keys[1] else None
        try:
            earlier.convert_session(session, _name_draft(input.name), entry, names)
        except InputError as error:
            failures.append(f"Work of an earlier version could not be taken over: {error}")
    return failures


def mention_others(project: Project) -> str:
    """Says where else there is work on the current image, or returns "" if nowhere."""
    key, listed = project.image.keys[0], list_projects()
    if count := sum(bool(each.find(key)) and each.path != project.path for each in listed):
        others = "another project" if count == 1 else f"{count} other projects"
        return f"This image is also in {others}: see Project > Recent."
    recent = _read_lists(_RECENT)
    gone = [x for x, keys in recent.items() if key in keys and not is_project(Path(x))]
    if gone and project.is_draft:
        return f"Its project is no longer at {gone[-1]}. If you moved that, use Project > Open."
    return ""


def _open(path: Path) -> Project:
    """Only a draft is certainly the user's own: any other folder may have been replaced."""
    return Project.open(path, None if _is_draft(path) else _read_lists(_ALLOWED).get(str(path), ()))


def _name_draft(image: str) -> Path:
    return _root() / _DRAFTS / f"{images.to_file_name(image)}-{secrets.token_hex(4)}"


def _find_project_around(path: Path) -> Path | None:
    """Returns the project that a path is, or whose `project.json` or image it is."""
    around = [path, *([path.parent] if path.name == FILE_NAME else [])]
    around += [each.parent for each in path.parents if each.name == "images"]
    return next(filter(is_project, around), None)


def _read_lists(name: str) -> dict[str, list[str]]:
    try:
        return dict(json.loads(files.read_text(_root() / name)))
    except (ValueError, TypeError):  # Without these, the user is only asked again.
        return {}


def _write_list(name: str, project: Path, entries: list[str]) -> None:
    lists = {**_read_lists(name), str(project): entries}
    files.write_text(_root() / name, json.dumps(lists, indent=1))


def _is_draft(path: Path) -> bool:
    return path.parent == _root() / _DRAFTS


def _root() -> Path:
    return platformdirs.user_data_path("blr-keras", False)
