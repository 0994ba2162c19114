"""The classes of a project, with their names and colours."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

from blr_keras.data import LabelMap
from blr_keras.data.formats.source import Segment
from blr_keras.data.labels.label_map import GREY_RAMP, VOID_ID
from blr_keras.data.labels.tints import choose_tints
from blr_keras.errors import InputError

BACKGROUND = 1  # The background's number. A voxel that is not painted has 0.
_MOST = 2**16 - 1
_BACKGROUND_COLOUR = bytes.fromhex("2196f3")  # A blue that shows on any grey.


@dataclasses.dataclass(frozen=True)
class PaintClass:
    """One class.

    Attributes:
        number: The class's value in napari's layers.
        id: The class's value in exported masks and labels, where the background is 0.
        name: The name that the user has given the class, if any.
        colour: An RGB triple.
        is_counted: Whether this is the class of objects, which are told apart where they touch.
    """

    number: int
    id: int
    name: str
    colour: bytes
    is_counted: bool = False

    @property
    def title(self) -> str:
        """The class's name, or a stand-in until it has one."""
        return self.name or (f"Class {self.id}" if self.id else "Background")


class Classes:
    """A list that starts with the background."""

    def __init__(self, classes: Iterable[PaintClass] = ()) -> None:
        self._by_number = {BACKGROUND: PaintClass(BACKGROUND, 0, "", _BACKGROUND_COLOUR)}
        self._by_number |= {each.number: each for each in classes}

    def __iter__(self) -> Iterator[PaintClass]:
        return iter([self._by_number[number] for number in sorted(self._by_number)])

    def __getitem__(self, number: int) -> PaintClass:
        return self._by_number[number]

    @property
    def counted(self) -> int | None:
        """The number of the class of objects, if there is one."""
        return next((each.number for each in self if each.is_counted), None)

    def count(self, number: int | None) -> None:
        """Makes one class, or none, the class of objects."""
        if number == BACKGROUND:
            raise InputError("The background has no objects. Click another class first.")
        for each in self:
            self.change(each.number, is_counted=each.number == number)

    def add(self, segment: Segment | None = None, number: int | None = None) -> PaintClass:
        """Adds a class, with the id, name and colour of any `segment`, as far as they are free."""
        number = number or max(self._by_number) + 1
        if number > _MOST:
            raise InputError(f"A project holds up to {_MOST:,} classes. Use labels with fewer.")
        segment, ids = segment or Segment(number - 1), {each.id for each in self}
        id_ = max(ids) + 1 if segment.id in ids else segment.id
        colour = segment.colour or self._choose_colour(id_)
        self._by_number[number] = PaintClass(number, id_, segment.name, colour)
        return self[number]

    def include(self, numbers: Iterable[int]) -> None:
        """Adds a class for each number that has none, as after painting with a new label."""
        for number in sorted(set(numbers) - self._by_number.keys()):
            self.add(number=number)

    def adopt(self, label_map: LabelMap) -> tuple[int, ...]:
        """Returns the number of each class of some labels or a model, and adds those that are new.

        Classes match by name, or by id where either has no name. Instances are the class of
        objects, which they make if there is none.
        """
        if label_map.is_instances:
            self.count(number := self.counted or self.adopt(LabelMap((0, 1)))[1])
            return BACKGROUND, number
        numbers: list[int] = []
        for segment in label_map.segments:
            free = [each for each in self if each.id and each.number not in numbers]
            matches = [x for x in free if segment.name and x.name == segment.name]
            matches += [x for x in free if x.id == segment.id and not (x.name and segment.name)]
            is_chosen = label_map.palette and len(set(segment.colour or b"")) > 1  # And not grey.
            if not segment.id:
                found = self[BACKGROUND]
            elif matches:
                found = matches[0]
                self.change(found.number, name=found.name or segment.name)
            else:
                found = self.add(segment if is_chosen else Segment(segment.id, segment.name))
            numbers.append(found.number)
        return tuple(numbers)

    def change(self, number: int, **changes: Any) -> None:
        """Gives a class another `name` or `colour`."""
        self._by_number[number] = dataclasses.replace(self[number], **changes)

    def remove(self, number: int) -> None:
        if number == BACKGROUND:
            raise InputError("Every project has a background. Choose another class to remove.")
        del self._by_number[number]

    def sort(self, numbers: Iterable[int]) -> tuple[int, ...]:
        """Returns numbers in the order of their ids, which is that of a label map's classes."""
        return tuple(sorted(numbers, key=lambda number: self[number].id))

    def is_only_counted(self, numbers: Sequence[int]) -> bool:
        """Whether some ordered classes are just the background and the class of objects."""
        return tuple(numbers) == (BACKGROUND, self.counted)

    def to_label_map(self, numbers: Sequence[int]) -> LabelMap:
        """Returns the label map of some classes, which `sort` has ordered."""
        ids = tuple(self[number].id for number in numbers)
        names = {self[number].id: self[number].name for number in numbers}
        if VOID_ID in ids:  # In a picture with colours, that id would be read as unlabelled.
            return LabelMap(ids, GREY_RAMP, names=names)
        objects = (self[number] for number in numbers if number != BACKGROUND)
        return LabelMap(ids, names=names).described(
            [Segment(each.id, each.name, each.colour) for each in objects]
        )

    def to_config(self) -> list[dict[str, Any]]:
        return [dataclasses.asdict(each) | {"colour": each.colour.hex()} for each in self]

    @classmethod
    def from_config(cls, config: Sequence[dict[str, Any]]) -> Self:
        classes = cls()
        for each in config:
            number, id_, colour = (
                int(each["number"]),
                int(each["id"]),
                bytes.fromhex(each["colour"]),
            )
            colour = colour or classes._choose_colour(id_)
            name, is_counted = str(each["name"]), bool(each["is_counted"])
            classes._by_number[number] = PaintClass(number, id_, name, colour, is_counted)
        return classes

    def _choose_colour(self, id_: int) -> bytes:
        """Returns the overlay's colour for an id, or one that differs from those in use."""
        earlier = [self[BACKGROUND], *list(self)[:20]]  # The first tint is never avoided.
        ids, colours = [each.id for each in earlier], [each.colour for each in earlier]
        return choose_tints([*ids, id_], [*colours, None])[-1].tobytes()
