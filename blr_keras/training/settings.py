"""The settings of one training run. Nothing here needs TensorFlow."""

import dataclasses
import math
import re
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

from blr_keras.errors import InputError
from blr_keras.imaging.feature_weights import DINOV2
from blr_keras.models.block_kinds import BLOCKS
from blr_keras.training.recipe import AUTOMATIC, RECIPES, Phase, Recipe

PRECISIONS = ("float32", "mixed_float16", "mixed_bfloat16")
STRATEGIES = ("single", "mirrored", "multi_worker")


@dataclasses.dataclass(frozen=True)
class Settings:
    """Each field is the `train` flag of that name; None leaves the choice to the recipe."""

    recipe: str = "auto"
    size: str | Sequence[int] = "auto"
    crop: Sequence[int] | None = None
    window: int | None = None
    steps: int | None = None
    rank: str | int | Sequence[int] | None = None
    seed: int = 0
    learning_rate: float | None = None
    batch_size: int | None = None
    precision: str = "float32"
    block: str = "blr"
    features: str | None = None
    minutes: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", _size("size", self.size, ("auto", "native")))
        object.__setattr__(self, "crop", _size("crop", self.crop, ()) if self.crop else None)
        object.__setattr__(self, "rank", _rank(self.rank))
        if self.features != DINOV2:
            folder = str(Path(self.features).expanduser().absolute()) if self.features else None
            object.__setattr__(self, "features", folder)
        choices = {"recipe": ("auto", *RECIPES), "precision": PRECISIONS, "block": tuple(BLOCKS)}
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise InputError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}.")
        for name, least in (("window", 1), ("steps", 1), ("batch_size", 1), ("seed", 0)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and int(value) >= least):
                raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
        for name in ("learning_rate", "minutes"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be above 0, not {value}.")
        if self.block != "blr" and self.changes_rank:
            raise InputError(
                f"A {self.block} block cannot change its rank. Give one rank, or none."
            )

    @property
    def recipe_name(self) -> str:
        return AUTOMATIC if self.recipe == "auto" else self.recipe

    @property
    def chosen_recipe(self) -> Recipe:
        return RECIPES[self.recipe_name]

    @property
    def changes_rank(self) -> bool:
        return self.rank == "auto" or (isinstance(self.rank, tuple) and len(set(self.rank)) > 1)

    def phases(self, replicas: int = 1) -> tuple[Phase, ...]:
        """The recipe's phases under these settings, with a batch that the replicas can share."""
        if self.batch_size and self.batch_size % replicas:
            raise InputError(f"batch_size must be a multiple of the {replicas} devices in use.")
        phases = self.chosen_recipe.phases_for(self.steps)
        first_rate = phases[0].learning_rate
        return tuple(
            dataclasses.replace(
                phase,
                batch_size=self.batch_size or phase.batch_size + -phase.batch_size % replicas,
                learning_rate=phase.learning_rate / first_rate * (self.learning_rate or first_rate),
            )
            for phase in phases
        )

    def fine_phase(self, replicas: int = 1) -> Phase | None:
        """The fine network's, with its steps and learning rate in proportion to the coarse's."""
        recipe = self.chosen_recipe
        if not recipe.fine:
            return None
        (phase,), usual_rate = recipe.fine.phases, recipe.phases[0].learning_rate
        return dataclasses.replace(
            phase,
            steps=max(1, phase.steps * (self.steps or recipe.steps) // recipe.steps),
            batch_size=phase.batch_size + -phase.batch_size % replicas,
            learning_rate=phase.learning_rate / usual_rate * (self.learning_rate or usual_rate),
        )

    @property
    def rank_range(self) -> tuple[int, int]:
        """The first rank, and the largest that the run may reach."""
        usual = self.chosen_recipe.rank
        if isinstance(self.rank, tuple):
            return self.rank[0], max(self.rank)
        return (usual // 2 if self.rank == "auto" else usual), usual

    def explicit(self) -> "Settings":
        """The same settings, with the recipe's steps and learning rate spelled out."""
        phases = self.phases()
        steps = sum(phase.steps for phase in phases)
        return dataclasses.replace(self, steps=steps, learning_rate=phases[0].learning_rate)

    def as_flags(self) -> dict[str, str]:
        """The settings as they are typed on the command line; empty where none is given."""
        flags = {}
        for name, value in dataclasses.asdict(self).items():
            if isinstance(value, tuple):
                value = ("," if name == "rank" else "x").join(map(str, value))
            flags[name] = "" if value is None else str(value)
        return flags


def whole_numbers(value: Any) -> tuple[int, ...] | None:
    """Reads 8, (4, 8), "4,8" or "64x112"; None if it is anything else."""
    if isinstance(value, str):
        parts = re.split(r"\s*[,;x×]\s*|\s+", value.strip().lower())  # noqa: RUF001
    else:
        parts = [str(part) for part in (value if isinstance(value, Sequence) else [value])]
    return tuple(map(int, parts)) if parts and all(map(str.isdecimal, parts)) else None


def _size(name: str, value: Any, words: Sequence[str]) -> str | tuple[int, ...]:
    if str(value).lower() in words:
        return value.lower()
    size = whole_numbers(value)
    if not size or len(size) != 2 or 0 in size:
        choices = " or ".join([*words, "a height and width like 64x112"])
        raise InputError(f"{name} must be {choices}, not {value!r}.")
    return size


def _rank(value: Any) -> str | tuple[int, ...] | None:
    if value is None or str(value).lower() == "auto":
        return value and "auto"
    ranks = whole_numbers(value)
    if not ranks or 0 in ranks:
        raise InputError(f"rank must be auto, a rank like 8 or a schedule like 4,8, not {value!r}.")
    return ranks
