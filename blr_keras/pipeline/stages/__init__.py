"""The stages that improve the coarse network's class probabilities, and running them in a row.

Each module here is one kind of stage. Its `build(context, **options)` returns a `Stage`, or None
where the stage has nothing to do. Recipes, plans and models list their stages as `Config`s.
This file needs no TensorFlow.
"""

import dataclasses
import importlib
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from blr_keras.data import Labels
from blr_keras.errors import InputError

if TYPE_CHECKING:
    import keras

    from blr_keras.pipeline.prepared_input import PreparedInput
    from blr_keras.pipeline.propagated import PropagatedLabels

# From the class probabilities of the stage before, as `Slices`, and the input, to new ones.
Stage = Callable[[Any, "PreparedInput"], Any]


@dataclasses.dataclass(frozen=True)
class Config:
    """A stage as plain data.

    Attributes:
        name: Name of the stage's module in this package.
        options: Keyword arguments of that module's `build`, as JSON values.
    """

    name: str
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Context:
    """What a stage may use beside the input. An export has no labels, and does not propagate.

    Attributes:
        labels: The input's labels on the grid's slices and in the model's classes, if it has any.
        propagates: Whether results may travel from slice to slice, as `--follow` decides.
        propagated: The labels as interpolation or a teacher has propagated them to every slice.
        expected_error: The 1 - J to expect of the network, if validation has measured it.
        boundary_network: The network that refines boundaries, if the model has one.
        mirror: Whether the networks were trained on mirrored patches too.
        makes_pseudo_labels: Whether the result is for training on, and so stays at the working
            size.
    """

    labels: Labels | None = None
    propagates: bool = False
    propagated: Sequence["PropagatedLabels"] = ()
    expected_error: float | None = None
    boundary_network: "keras.Model | None" = None
    mirror: bool = False
    makes_pseudo_labels: bool = False


def include_propagation(configs: Sequence[Config]) -> bool:
    """Whether these stages propagate results from slice to slice without being asked to."""
    return any(config.name == "propagate" for config in configs)


def build(configs: Sequence[Config], context: Context) -> dict[str, Stage]:
    """Returns by name, in order, the stages that have something to do in this context."""
    if context.propagates and not include_propagation(configs):
        configs = [Config("propagate"), *configs]
    kinds, built = {module.name for module in pkgutil.iter_modules(__path__)}, {}
    for config in configs:
        if config.name not in kinds:
            raise InputError(f"The model has an unknown stage, {config.name!r}. Upgrade blr_keras.")
        module = importlib.import_module(f"{__name__}.{config.name}")
        if stage := module.build(context, **config.options):
            built[config.name] = stage
    return built


def run(stages: Mapping[str, Stage], probabilities: Any, prepared: "PreparedInput") -> Any:
    """Feeds each stage the result of the one before, and returns the last one's."""
    for stage in stages.values():
        probabilities = stage(probabilities, prepared)
    return probabilities
