"""Trains on one folder of volumes and scores on another, beside a 3D U-Net (Linux).

  python scripts/experiments/volume_set.py --train_dir=hippocampi/train \
      --test_dir=hippocampi/test --output_dir=runs/set

Each folder holds `images` and `labels`. The U-Net needs PyTorch. It gets the same volumes, patches
and loss, and as much processor time as `train` took. Peaks are above an idle framework's memory.
"""

import contextlib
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
from blr_keras.data import cases
from blr_keras.errors import optional_import
from blr_keras.evaluation.by_case import DiceTable
from blr_keras.runs import inputs, runtime
from blr_keras.training.recipe import AUTOMATIC_3D
from blr_keras.training.request import Request
from scripts.experiments.metering.case import Meter
from scripts.experiments.records import in_fresh_process, once

RESUMPTION = "The same command keeps the finished runs, and does the rest."

FLAGS, _define = options.new_flags()
_define.path("train_dir", None, "The volumes to train on.")
_define.path("test_dir", None, "Those to score on.")
_define.path("output_dir", None, "The folder for the runs; a new one for other settings.")
_define.numbers("label_frames", None, "Train on only these slices' labels.")
_define.integer("label_axis", None, "Their axis.", lower_bound=0, upper_bound=2)
_define.integer("steps", None, "Training steps, if not the recipe's.", lower_bound=1)
_define.integer("seed", None, "The seed of `train`, if not its default.", lower_bound=0)
_define.bool("unet", True, "Run the U-Net too.")
_define.integer("unet_width", 16, "Its channels at full size.", lower_bound=1)
_define.float("unet_rate", 3e-3, "Its peak learning rate.", lower_bound=0)


def main() -> None:
    options.require(FLAGS, "train_dir", "test_dir", "output_dir")
    root, images = FLAGS.output_dir, FLAGS.test_dir / "images"
    training = [f"--input={FLAGS.train_dir / 'images'}", f"--labels={FLAGS.train_dir / 'labels'}"]
    training += [
        FLAGS[name].serialize() for name in ("label_axis", "steps", "seed") if FLAGS[name].present
    ]
    if FLAGS.label_frames:
        training.append(f"--label_frames={','.join(map(str, FLAGS.label_frames))}")
    predicting = [f"--model={root / 'run'}", f"--input={images}", f"--output={root / 'blr'}"]

    def measured(name: str, function: Callable, *arguments: object) -> dict[str, float]:
        return once(root, name, partial(in_fresh_process, function, *arguments))

    costs = {"blr": measured("train", _run, ["train", *training, f"--output_dir={root / 'run'}"])}
    seconds = measured("predict", _run, ["predict", *predicting])["seconds"]
    if FLAGS.unet:
        optional_import("torch", "The U-Net")
        rules = data.LabelRules(FLAGS.label_frames, FLAGS.label_axis)
        tuning = costs["blr"]["processor"], FLAGS.unet_width, FLAGS.unet_rate
        costs["unet"] = measured(
            "unet", _unet, FLAGS.train_dir, rules, tuning, images, root / "unet"
        )
    print(f"| Network | Dice | By class | Processor, s | Peak, MB |\n{'|---' * 5}|")
    for name, cost in costs.items():
        table = _scores(root / name, FLAGS.test_dir / "labels")
        by_class = ", ".join(f"{dice:.3f}" for dice in table.by_class.values())
        cells = f"{table.to_json()['dice']:.4f} | {by_class} | {cost['processor']:.0f}"
        print(f"| {name} | {cells} | {cost['peak'] / 1e6:.0f} |")
    print(f"\npredict took {seconds:.0f} s.")


def _scores(predictions: Path, truth: Path) -> DiceTable:
    found, rows = cases.find(predictions, truth), {}
    truths = cases.pair(found, truth)
    for case in found:
        objects = evaluation.evaluate(case.files[0], truths[case.name]).objects
        rows[case.name] = {id_: each.dice for id_, each in objects.items()}
    return DiceTable(rows, {})


def _run(arguments: list[str]) -> dict[str, float]:
    started = time.monotonic()
    runtime.configure()
    runtime.start_tensorflow()
    meter = Meter()
    meter.start_step()
    with contextlib.redirect_stdout(sys.stderr):
        if status := command(arguments):
            sys.exit(status)
    seconds = time.monotonic() - started
    return {"seconds": seconds, "processor": time.process_time(), "peak": meter.peak_bytes()}


def _unet(
    folder: Path, rules: data.LabelRules, tuning: tuple, images: Path, output: Path
) -> dict[str, float]:
    runtime.configure()
    runtime.start_tensorflow()
    from blr_keras.pipeline.prediction import Prediction
    from blr_keras.pipeline.prepared_input import from_source
    from blr_keras.pipeline.slices import Stream
    from scripts.experiments.scoring import unet_3d
    from scripts.experiments.trainers import make_trainer

    meter = Meter()
    meter.start_step()
    opened = inputs.open_folder(folder / "images", folder / "labels", None, rules)
    labelled = [case for case in inputs.reconcile(opened, any_axis=True) if case.labels.slices]
    trainer = make_trainer(labelled, Request(AUTOMATIC_3D))
    network, label_map = trainer.plan.coarse, labelled[0].labels.label_map
    predict = unet_3d.train(trainer.make_sampler(network, network.phases[0]), *tuning)
    cost = {"processor": time.process_time(), "peak": meter.peak_bytes()}
    for case in cases.find(images):
        source = case.open()
        prepared = from_source(source, trainer.plan.grid)
        found = prepared.regridding.to_input(Stream.of(predict(prepared.images.to_array())), axis=0)
        masks = Prediction(found, 0).frames()
        data.write_masks(output / (case.name + source.suffix), masks, source, label_map)
    return cost


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/volume_set.py"))
