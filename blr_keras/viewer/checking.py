"""How good an image's masks should be, and which of its slices to look at."""

from collections.abc import Collection

from blr_keras import evaluation
from blr_keras.errors import InputError
from blr_keras.evaluation.forecast import ExpectedJ
from blr_keras.evaluation.views import slice_name
from blr_keras.viewer.painting.snapshot import Plane
from blr_keras.viewer.projects.images import Image
from blr_keras.viewer.projects.project import Project
from blr_keras.viewer.results.stored import StoredMasks


def summarise(project: Project) -> str:
    """Returns the current image's expected J and slices to check, or else the next step."""
    image, run, result = project.image, project.run, project.image.masks.result
    if not run:
        return "Paint each class and the background on a few slices, then press Run."
    if not result:
        return "This image has no masks yet. Choose Model > Apply to this image, or Run."
    stored = result.stored
    if stored.expected_j:
        quality = f"From the validation slices, {stored.expected_j.describe()}."
    elif run.earlier_j and image.name in run.earlier_j:
        low, high = ExpectedJ(run.earlier_j[image.name]).range
        quality = f"Before this run continued, the expected J was {low:.2f} to {high:.2f}."
    elif run.label_map.is_instances:
        quality = "Numbered objects have no expected J."
    elif image.name not in run.digests:
        quality = "No expected J, since the model has seen no labels of this image."
    else:
        quality = "No expected J: that needs two whole masks, and a run of Best without Continue."
    names = ", ".join(
        slice_name(image.source, *x) for x in _suggest(stored, image.drawing.snapshot.slices)
    )
    return f"{quality} Check {names}." if names else f"{quality} Every slice is labelled."


def next_to_check(image: Image) -> Plane:
    """Returns in turn the slices that would help most, the most uncertain first."""
    masks = image.masks
    if not masks.result:
        raise InputError("Run first: a model's masks tell which slices are uncertain.")
    done = {*image.drawing.snapshot.slices, *masks.checked}
    masks.to_check = [x for x in masks.to_check if x not in done]
    masks.to_check = masks.to_check or _suggest(masks.result.stored, done)
    if not masks.to_check:
        masks.checked.clear()
        raise InputError("Every slice has been labelled or checked.")
    masks.checked.append(masks.to_check[0])
    return masks.to_check[0]


def _suggest(stored: StoredMasks, done: Collection[Plane]) -> list[Plane]:
    """Returns three slices, of one axis or of one each, the most uncertain first."""
    by_axis = {stored.axis: stored.by_slice, **stored.across}
    found = []
    for axis, values in by_axis.items():
        known = [plane.position for plane in done if plane.axis == axis]
        chosen = evaluation.suggest_slices(values, known, count=3 // len(by_axis))
        found += [Plane(axis, position) for position in chosen]
    return sorted(found, key=lambda plane: -by_axis[plane.axis][plane.position])
