"""Times the runs that people make, on clips of DAVIS (Linux, two cores or more).

  python scripts/experiments/everyday.py --davis_dir=DAVIS --output_dir=runs/everyday

It times `train` on one core and on two, in turns; sets its steps beside a large matrix
product; and times and scores `--recipe=quick` on every sequence. `--davis_dir` is unpacked.
"""

import contextlib
import json
import os
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

from blr_keras import data, evaluation
from blr_keras.cli import options
from blr_keras.cli.main import main as command
from blr_keras.cli.main import run
from blr_keras.errors import InputError
from blr_keras.models.step_cost import StepCost
from blr_keras.runs import folder, inputs, runtime
from blr_keras.training.request import Request
from scripts.experiments.metering.case import Meter
from scripts.experiments.metering.turns import in_turns
from scripts.experiments.records import in_fresh_process, once

RESUMPTION = "The same command keeps the finished runs, and does the rest."

FLAGS, _define = options.new_flags()
_define.path("davis_dir", None, "DAVIS as a folder.")
_define.path("output_dir", None, "The folder for the runs.")
_define.string("clip", "bear", "The sequence of the runs on one core and on two.")
_define.string("recipe", "auto", "The recipe of those runs, as in `train`.")
_define.list("sequences", None, "Those of the quick runs, if not all.")
_define.list("parts", "cores,steps,quick", "What to measure.")

_TIMED_STEPS = 340
_TURNS = {2: 2.0, 1: 3.2}  # Seconds by cores, such that both runs end at about the same time.


def main() -> None:
    options.require(FLAGS, "davis_dir", "output_dir")
    if len(os.sched_getaffinity(0)) < 2:
        raise InputError("This compares one core with two, and there is only one.")
    frames, masks = (FLAGS.davis_dir / kind / "480p" for kind in ("JPEGImages", "Annotations"))

    def training(clip: str, recipe: str, cores: int) -> Callable[[], dict[str, float]]:
        output = FLAGS.output_dir / f"{clip} {recipe} on {cores}"
        return partial(_train, frames / clip, masks / clip, output, recipe, cores)

    if "cores" in FLAGS.parts:
        works = [training(FLAGS.clip, FLAGS.recipe, cores) for cores in _TURNS]
        timed = partial(in_turns, works, list(_TURNS.values()))
        name = f"{FLAGS.clip} {FLAGS.recipe} by cores"
        (_, two), (_, one) = found = once(FLAGS.output_dir, name, timed)
        for cores, (result, seconds) in zip(_TURNS, found, strict=True):
            print(f"On {cores}: {seconds:.0f} s, J {result['j']}, {result['peak_mb']} MB.")
        print(f"Two cores are {one / two:.2f} times as fast as one.")
    if "steps" in FLAGS.parts:
        rate, peak = in_fresh_process(
            _step_rates, frames / FLAGS.clip, masks / FLAGS.clip, FLAGS.recipe
        )
        print(f"The steps run at {rate / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s: {rate / peak:.0%}.")
    if "quick" in FLAGS.parts:
        clips = FLAGS.sequences or sorted(path.name for path in frames.iterdir())
        runs = []
        for clip in clips:
            work = partial(in_fresh_process, training(clip, "quick", 2))
            runs.append(once(FLAGS.output_dir, f"{clip} quick", work))
            print(f"{clip}: {json.dumps(runs[-1])}", flush=True)
        j, seconds = ([each[key] for each in runs] for key in ("j", "until_masks"))
        print(
            f"quick: mean J {statistics.fmean(j):.3f}, {min(seconds):.0f} to {max(seconds):.0f} s."
        )


def _keep_to(cores: int) -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    runtime.configure()


def _train(frames: Path, masks: Path, output: Path, recipe: str, cores: int) -> dict[str, float]:
    """The time includes the start of TensorFlow, and leaves out the scoring."""
    _keep_to(cores)
    meter, labelled = Meter(), inputs.choose_label_frames(data.open_volume(frames))
    flags = [f"--input={frames}", f"--labels={masks}", f"--output_dir={output}", "--overwrite"]
    flags += [f"--recipe={recipe}", f"--label_frames={','.join(map(str, labelled))}"]
    meter.start_step()
    started = time.time()
    with contextlib.redirect_stdout(sys.stderr):
        if status := command(["train", *flags]):
            sys.exit(status)
    meter.end_step()
    cost = {"seconds": round(meter.seconds[0], 1), "peak_mb": round(meter.peak_bytes() / 1e6)}
    cost["until_masks"] = round((output / folder.MASKS).stat().st_mtime - started, 1)
    scores = evaluation.evaluate(output / folder.MASKS, masks, exclude=labelled)
    return {**cost, "j": round(scores.j, 4)}


def _step_rates(frames: Path, masks: Path, recipe: str) -> tuple[float, float]:
    """Operations per second: of a short run's convolutions, and of products between its steps."""
    _keep_to(2)
    runtime.share_cores()
    runtime.start_tensorflow()
    from blr_keras.training.loop.state import RunState
    from blr_keras.training.trainer import Monitoring
    from scripts.experiments.metering.step_clock import StepClock
    from scripts.experiments.trainers import make_trainer

    source, request = data.open_volume(frames), Request(recipe, steps=_TIMED_STEPS)
    rules = data.LabelRules(inputs.choose_label_frames(source))
    trainer = make_trainer([inputs.open_case(source, masks, None, rules, request)], request)
    clock = StepClock()
    trainer.monitoring = Monitoring(callbacks=[clock])
    trainer.fit(RunState())
    phases = [(network, phase) for network in trainer.plan.networks for phase in network.phases]
    operations = seconds = 0.0
    for (network, phase), times in zip(phases, clock.seconds, strict=True):
        plan = StepCost(network.architecture, phase.patch_size_within(source.shape[:3]))
        operations += phase.steps * phase.batch_size * plan.step_operations
        seconds += phase.steps * statistics.fmean(times)
        print(f"{phase.name}: {1000 * statistics.fmean(times):.1f} ms a step", flush=True)
    return operations / seconds, statistics.harmonic_mean(clock.product_rates)


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/everyday.py"))
