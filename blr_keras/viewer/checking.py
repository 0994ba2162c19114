"""How good an image's masks should be, and which of its slices to look at."""

from collections.abc import Collection

from blr_keras import evaluation
from blr_keras.errors import InputError
from blr_keras.evaluation.forecast import ExpectedJ
from blr_keras.evaluation.views import slice_name
from blr_keras.viewer.painting.snapshot import Plane
from blr_keras.viewer.projects.images import Image
from blr_keras.viewer.running.runs import Run


class Checking:
    """Goes through the uncertain slices of one image, for one run."""

    def __init__(self, image: Image, run: Run | None) -> None:
        self.image, self.run = image, run
        self._stored = run.load_masks(image.name) if run else None
        self._checked, self._to_check = set[int](), list[int]()

    def summarise(self) -> str:
        """Returns the J to expect and the slices to check, or else the next step."""
        if not self.run:
            return "Paint each class and the background on a few slices, then press Run."
        if not self._stored:
            return "This image has no masks yet. Choose Model > Apply to this image, or Run."
        source, axis = self.image.source, self._stored.axis
        names = [slice_name(source, axis, each) for each in self._suggest(self._labelled())]
        check = f"Check {', '.join(names)}." if names else "Every slice is labelled."
        return f"{self._describe_j(self.run)} {check}"

    def next_to_check(self) -> Plane:
        """Returns in turn the slices that would help most, the most uncertain first."""
        if not self._stored:
            raise InputError("Run first: a model's masks tell which slices are uncertain.")
        done = self._labelled() | self._checked
        self._to_check = [each for each in self._to_check if each not in done]
        self._to_check = self._to_check or self._suggest(done)
        if not self._to_check:
            self._checked.clear()
            raise InputError("Every slice has been labelled or checked.")
        self._checked.add(self._to_check[0])
        return Plane(self._stored.axis, self._to_check[0])

    def _labelled(self) -> set[int]:
        assert self._stored
        return set(self.image.drawing.snapshot.positions(self._stored.axis))

    def _suggest(self, done: Collection[int]) -> list[int]:
        assert self._stored
        by_slice = self._stored.by_slice
        return sorted(evaluation.suggest_slices(by_slice, done), key=lambda i: -by_slice[i])

    def _describe_j(self, run: Run) -> str:
        name = self.image.name
        if self._stored and self._stored.expected_j:
            return f"From the validation slices, {self._stored.expected_j.describe()}."
        if run.earlier_j and name in run.earlier_j:
            low, high = ExpectedJ(run.earlier_j[name]).range
            return f"Before this run continued, the expected J was {low:.2f} to {high:.2f}."
        if name not in run.digests:
            return "No expected J, since the model has seen no labels of this image."
        return "No expected J: that needs two whole masks, and a run of Best without Continue."
