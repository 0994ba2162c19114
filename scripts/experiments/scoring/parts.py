"""Taking one part at a time out of a trained default, to see what each gains and costs."""

import dataclasses
import time
from collections.abc import Iterator, Mapping

import numpy as np

from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline.coarse import Coarse
from blr_keras.pipeline.model import Pipeline
from blr_keras.pipeline.prediction import estimate_errors
from blr_keras.pipeline.prepared_input import PreparedInput
from blr_keras.pipeline.slices import Stream
from blr_keras.pipeline.stages import Stage
from blr_keras.training.loop.callbacks import AfterSteps
from blr_keras.training.loop.state import RunState
from blr_keras.training.trainer import Monitoring, Trainer


@dataclasses.dataclass(frozen=True)
class Variant:
    """A prediction, and the seconds of the part that it lacks."""

    name: str
    slices: Stream
    seconds: float
    errors: np.ndarray | None = None


def take_out(
    trainer: Trainer, boundaries: Segmenter | None, boundary_seconds: float
) -> Iterator[Variant]:
    """Trains once, and yields the whole result and those without each part.

    Refining takes longer than all other stages together, so those are taken out after it.
    Tracking works on the result of propagation, and goes with that.
    """
    started, state, phase_ends = time.perf_counter(), RunState(), []
    steps = [span[-1] for _, span in trainer.plan.coarse.schedule]
    note = AfterSteps(steps, lambda weights: phase_ends.append((weights, time.perf_counter())))
    trainer = dataclasses.replace(trainer, monitoring=Monitoring(callbacks=[note]))
    model = trainer.assemble(trainer.fit_coarse(state), boundaries, state)
    pipeline, prepared = Pipeline.of(model), trainer.data.inputs[0]
    propagated = trainer.data.propagate_labels(0)
    stages = pipeline.build_stages(
        labels=trainer.data.labels[0], propagates=True, propagated=propagated
    )
    coarse = pipeline.make_coarse(model)
    found, seconds = _run({"coarse": coarse}, prepared.network_input, prepared)
    whole, by_stage = _run(stages, found, prepared)
    errors = estimate_errors(pipeline.expected_error, propagated, len(whole))
    yield Variant("whole", whole, time.perf_counter() - started + boundary_seconds, errors)

    refines = stages.pop("refine", None)
    saved = by_stage["refine"] + boundary_seconds if refines else 0
    yield Variant("unrefined", _run(stages, found, prepared)[0], saved)
    for name in (name for name in stages if name != "upsample"):
        gone = stages.keys() & ({name, "track"} if name == "propagate" else {name})
        rest = {other: stage for other, stage in stages.items() if other not in gone}
        saved = sum(by_stage[other] for other in gone)
        yield Variant(f"unrefined, no {name}", _run(rest, found, prepared)[0], saved)

    def predict(changed: Coarse) -> Stream:
        return _run({"coarse": changed, **stages}, prepared.network_input, prepared)[0]

    half = seconds["coarse"] / 2
    if coarse.mirror:
        unmirrored = dataclasses.replace(coarse, augmentations=2)
        yield Variant("unrefined, no mirrored copies", predict(unmirrored), half)
    unshifted = dataclasses.replace(coarse, total_stride=(1, 1, 1))
    yield Variant("unrefined, no shifted copies", predict(unshifted), half)
    if len(phase_ends) > 2:
        (weights, begun), (_, ended) = phase_ends[-2:]
        coarse.network.set_weights(weights)
        yield Variant("unrefined, no last phase", predict(coarse), ended - begun)


def _run(
    stages: Mapping[str, Stage], slices: Stream, prepared: PreparedInput
) -> tuple[Stream, dict[str, float]]:
    """Returns the last stage's result, and the seconds of each."""
    seconds = {}
    for name, stage in stages.items():
        started = time.perf_counter()
        slices = stage(slices, prepared).cached()
        seconds[name] = time.perf_counter() - started
    return slices, seconds
