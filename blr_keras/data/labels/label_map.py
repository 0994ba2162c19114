"""How the model's class indices map to the ids and colours of the user's masks."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from blr_keras.data.formats.source import Segment
from blr_keras.data.labels.tints import OBJECT_TINTS, choose_tints

UNLABELLED = -1
VOID_ID = 255
WHITES = (255, 65535)
BLACK_AND_WHITE = b"\0\0\0\xff\xff\xff".ljust(768, b"\0")
GREY_RAMP = bytes(level for level in range(256) for _ in range(3))
# The bits of an index are dealt out to red, green and blue, from the top bit down.
DAVIS_PALETTE = bytes(
    sum((index >> (3 * place + channel) & 1) << (7 - place) for place in range(3))
    for index in range(256)
    for channel in range(3)
)


@dataclasses.dataclass(frozen=True)
class LabelMap:
    """Class `k` has the id `ids[k]` in the user's masks.

    Attributes:
        ids: The user's ids: the background's, and then the others ascending.
        palette: 256 RGB triples, by id. None stands for the DAVIS palette, or for black and
            white if the ids are 0 and 255.
        by_colour: Whether the masks were colours, so that the ids are only our numbering.
        names: What the user calls the classes, by id. It may be empty or have gaps.
        is_instances: Whether each object has an id of its own. A model and its labels then have
            the two classes of `INSTANCES`, and masks of numbered objects have a class for each.
    """

    ids: tuple[int, ...]
    palette: bytes | None = dataclasses.field(default=None, repr=False)
    by_colour: bool = False
    names: Mapping[int, str] = dataclasses.field(default_factory=dict, hash=False)
    is_instances: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "ids", tuple(map(int, self.ids)))
        names = {id_: self.names[id_] for id_ in self.ids if self.names.get(id_)}
        object.__setattr__(self, "names", names)
        if self.palette == self._default_palette:
            object.__setattr__(self, "palette", None)

    def to_config(self) -> dict[str, Any]:
        """Returns the JSON form, which saved models hold."""
        palette = self.palette.hex() if self.palette else None
        config = {"ids": list(self.ids), "palette": palette, "by_colour": self.by_colour}
        config |= {"is_instances": True} if self.is_instances else {}
        if self.names:
            return config | {"names": {str(id_): name for id_, name in self.names.items()}}
        return config

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Inverts `to_config`."""
        palette = bytes.fromhex(config["palette"]) if config.get("palette") else None
        names = {int(id_): name for id_, name in config.get("names", {}).items()}
        by_colour, is_instances = (config.get(key, False) for key in ("by_colour", "is_instances"))
        return cls(tuple(config["ids"]), palette, by_colour, names, is_instances)

    @property
    def kind(self) -> str:
        """The value of --label_kind that reads labels as these were read."""
        return "instances" if self.is_instances else "classes"

    def for_masks(self, masks: Iterable[np.ndarray]) -> "LabelMap":
        """Returns the label map of predicted masks, which for instances hold object numbers."""
        if self != INSTANCES:
            return self
        highest = max((int(mask.max()) for mask in masks), default=0)
        return LabelMap(tuple(range(highest + 1)), is_instances=True)

    @property
    def _default_palette(self) -> bytes:
        return GREY_RAMP if self.ids == (0, 255) else DAVIS_PALETTE

    @property
    def full_palette(self) -> bytes:
        """The palette that written masks get."""
        return self.palette or self._default_palette

    @property
    def dtype(self) -> np.dtype:
        """The smallest unsigned type that holds the ids. Objects get at least 16 bits."""
        highest = max(*self.ids, 256 * self.is_instances)
        return np.dtype(np.min_scalar_type(highest).name)  # Zarr knows no `ulonglong`.

    @property
    def colours(self) -> list[bytes]:
        """The RGB colour of each class."""
        palette = self.full_palette
        return [colour_at(palette, id_ % 256) for id_ in self.ids]

    @property
    def tints(self) -> np.ndarray:
        """The (K, 3) overlay colours, of which the first 20 after the background differ."""
        if self.is_instances:
            return OBJECT_TINTS.copy()
        pairs = zip(self.ids, self.colours, strict=True)
        chosen = [None if x == colour_at(DAVIS_PALETTE, id_ % 256) else x for id_, x in pairs]
        return choose_tints(self.ids, chosen)

    def to_tint_indices(self, masks: np.ndarray) -> np.ndarray:
        """Returns indices into `tints` for masks. Numbered objects take those colours in turn."""
        if not self.is_instances:
            return masks
        return np.where(masks > 0, (masks - 1) % (len(OBJECT_TINTS) - 1) + 1, masks)

    @property
    def segments(self) -> list[Segment]:
        """The classes as a file of labels lists them. Numbered objects are not listed."""
        if self.is_instances:
            return []
        pairs = zip(self.ids, self.colours, strict=True)
        return [Segment(id_, self.names.get(id_, ""), colour) for id_, colour in pairs]

    @property
    def is_named(self) -> bool:
        """Whether every object has a name of its own."""
        names = [self.names.get(id_) for id_ in self.ids if id_]
        return None not in names and len(set(names)) == len(names)

    def described(self, segments: Sequence[Segment]) -> "LabelMap":
        """Returns this label map with the names and colours that a file of labels lists."""
        palette = bytearray(self.full_palette)
        for segment in segments:
            if segment.colour:
                start = 3 * (segment.id % 256)
                palette[start : start + 3] = segment.colour
        names = {**self.names, **{segment.id: segment.name for segment in segments}}
        return dataclasses.replace(self, palette=bytes(palette), names=names)

    def to_ids(self, classes: np.ndarray) -> np.ndarray:
        """Returns the user's ids for an array of class indices."""
        return self._id_table.take(classes)

    @functools.cached_property
    def _id_table(self) -> np.ndarray:
        """Made once, since numbered objects may have a hundred thousand ids."""
        return np.array(self.ids, self.dtype)

    def classes_in(self, other: "LabelMap") -> list[int | None]:
        """Returns for each class the index of the same class in `other`, or None."""
        mine, theirs = ([id_ for id_ in label_map.ids if id_] for label_map in (self, other))
        keys: list[Any] = list(self.ids)
        known: list[Any] = list(other.ids)
        is_binary = len(mine) == len(theirs) == 1
        if mine and theirs and self.is_named and other.is_named:  # Ids may be only our numbering.
            keys, known = ([id_ and each.names[id_] for id_ in each.ids] for each in (self, other))
        elif is_binary and (mine[0] in WHITES or theirs[0] in WHITES):  # White is just "object".
            keys = [theirs[0] if id_ else 0 for id_ in self.ids]
        elif (self.by_colour and other.palette) or (other.by_colour and self.palette):
            keys, known = self.colours, other.colours
        return [known.index(key) if key in known else None for key in keys]


INSTANCES = LabelMap((0, 1), is_instances=True)  # Background and object.


def colour_at(palette: bytes, index: int) -> bytes:
    """Returns one RGB triple of a palette."""
    return palette[3 * index : 3 * index + 3]


def label_map_from_names(label_maps: Sequence[LabelMap]) -> LabelMap:
    """Gathers the named classes of several label maps. Each keeps its id, unless that is taken."""
    segments: dict[str, Segment] = {}
    for segment in (each for label_map in label_maps for each in label_map.segments):
        taken = {each.id for each in segments.values()}
        if segment.id and segment.name not in segments:
            is_free = segment.id not in taken
            segments[segment.name] = segment if is_free else Segment(max(taken) + 1, segment.name)
    ids = {each.id for each in segments.values()} | {
        0 for label_map in label_maps if 0 in label_map.ids
    }
    return LabelMap(tuple(sorted(ids))).described(list(segments.values()))


def label_map_from_colours(colours: set[bytes], palette: bytes = DAVIS_PALETTE) -> LabelMap:
    """Numbers colours as `palette` does if it has them all, or else from the background up."""
    known = {colour_at(palette, index): index for index in reversed(range(256))}
    if colours <= known.keys():
        return LabelMap(tuple(sorted(known[colour] for colour in colours)), palette, True)
    background = next((c for c in (b"\0\0\0", b"\xff\xff\xff") if c in colours), min(colours))
    ordered = b"".join([background, *sorted(colours - {background})])
    return LabelMap(tuple(range(len(colours))), ordered.ljust(768, b"\0"), True)
