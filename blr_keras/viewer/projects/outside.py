"""Finding what a project refers to outside its folder. Someone else may have made the project."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from blr_keras.errors import InputError
from blr_keras.viewer.running.messages import Input

_MOST_NAMED = 10


class OutsideError(InputError):
    """A project refers to files outside its folder, which the user has yet to allow.

    Attributes:
        project: The project's folder.
        paths: The real paths of those files, or of folders with them.
    """

    def __init__(self, project: Path, paths: Iterable[str]) -> None:
        self.project, self.paths = project, sorted(paths)
        more = len(self.paths) - _MOST_NAMED
        listed = ", ".join(self.paths[:_MOST_NAMED]) + f" and {more} more" * (more > 0)
        super().__init__(
            f"The project {project} refers to files outside its folder: {listed}. Once it is open, "
            "Save as and Export may pass on what they hold."
        )


def find_outside(project: Path, inputs: Iterable[Input]) -> set[str]:
    """Returns the real paths outside a project to which its links and its images lead."""
    paths = [Path(top, x) for top, folders, names in os.walk(project) for x in (*folders, *names)]
    for each in inputs:
        paths.append(each.path)
        if not any(_keep_outside(project, [each.path])):
            with contextlib.suppress(InputError):  # That is said once the image is shown.
                paths += each.open().files  # A header may name its data by any path.
    return set(_keep_outside(project, paths))


def _keep_outside(project: Path, paths: Iterable[Path]) -> Iterator[str]:
    folder = project.resolve()
    return (real for real in map(os.path.realpath, paths) if not Path(real).is_relative_to(folder))
