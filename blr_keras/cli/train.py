"""Trains a network on a few labelled slices of a video or volume, and segments all of it.

  blr-keras train --input=clip.mp4 --labels=masks/ --output_dir=runs/clip
  blr-keras train --input=imagesTr/ --labels=labelsTr/ --output_dir=runs/scans

If a run is interrupted, the same command goes on from its last checkpoint.
"""

import dataclasses
import time
from pathlib import Path

from absl import logging

from blr_keras.cli import held_warnings, input_flags, options, runtime
from blr_keras.data import cases
from blr_keras.data.davis_files import DavisFiles
from blr_keras.errors import InputError
from blr_keras.imaging import feature_weights
from blr_keras.models.block_kinds import BLOCKS
from blr_keras.pipeline import model_file
from blr_keras.runs import flag_files, folder, inputs, summary
from blr_keras.runs.painting import signals
from blr_keras.training.recipe import RECIPES
from blr_keras.training.settings import PRECISIONS, STRATEGIES, Settings

RESUMPTION = "The same command goes on from the last checkpoint."

FLAGS, _define = options.new_flags()
input_flags.define_all(_define)
_define.path("output_dir", None, "The folder for the model, masks and report.")
_define.path("davis_dir", None, "DAVIS as a zip or folder, in place of input, labels and truth.")
_define.list("sequence", None, "The DAVIS sequences to use, if not bear.")
_define.enum("recipe", "auto", ["auto", *RECIPES], "The networks and how they are trained.")
_define.enum("block", "blr", list(BLOCKS), "The layer of each step.")
_define.string("features", None, "Add pretrained features: dinov2, or a folder with its weights.")
_define.string("size", "auto", "The slices' working size: auto, native, or such as 64x112.")
_define.string(
    "crop", None, "The most of a slice in one step, such as 64x112, if not the recipe's."
)
_define.integer("window", None, "For a 3D recipe: the most slices in a step.")
_define.integer("steps", None, "The coarse network's steps, if not the recipe's number.")
_define.float("minutes", None, "Take as many steps as let the run end in about this time.")
_define.string("rank", None, "The block rank: such as 8, a schedule such as 4,8, or auto.")
_define.float("learning_rate", None, "The peak learning rate, if not the recipe's.")
_define.integer("batch_size", None, "Examples in a step, over all devices, if not the recipe's.")
_define.integer("seed", 0, "Decides the first weights and the examples.")
_define.path("init_from", None, "A model.keras to go on from, as after labelling more slices.")
_define.enum("precision", "float32", PRECISIONS, "The type of the convolutions on a GPU.")
_define.enum("strategy", "single", STRATEGIES, "One device, all local ones, or TF_CONFIG's.")
_define.float("checkpoint_seconds", 30, "The time between checkpoints.", lower_bound=0)
_define.bool("tensorboard", False, "Write TensorBoard logs.")
_define.bool("probabilities", False, "Write the class probabilities too.")
_define.bool("cutouts", False, "For a video or frames, write the objects as PNGs with alpha too.")
_define.bool("overwrite", False, "Replace an earlier run in the output folder.")


def main() -> None:
    started = time.monotonic()
    options.require(FLAGS, "output_dir")
    settings = Settings(**{f.name: getattr(FLAGS, f.name) for f in dataclasses.fields(Settings)})
    start = model_file.find(FLAGS.init_from) if FLAGS.init_from else None
    read = [
        *(FLAGS.input or ()),
        *(FLAGS.labels or ()),
        *(FLAGS.truth or ()),
        FLAGS.davis_dir,
        start,
    ]
    output = folder.RunFolder(FLAGS.output_dir, FLAGS.overwrite, filter(None, read))
    is_split = settings.chosen_recipe.splits_batches and settings.phases()[-1].batch_size > 1
    if is_split and FLAGS.strategy == "single":
        runtime.share_cores()
    with held_warnings.holding():
        items = _open_davis(settings) if FLAGS.davis_dir else _open_files(settings)
        if FLAGS.cutouts and not any(item.source.is_sequence for item in items):
            raise InputError("--cutouts is for a video or a folder of frames. Leave it out.")
        # The job does this too, but a refusal should not wait for that.
        in_3d = start or inputs.pick_recipe(items, settings).chosen_recipe.voxels
        shown = inputs.reconcile(items, any_axis=bool(in_3d), require_two=not start)
        identity = folder.identity(items, settings, start)
        checkpoint = output.checkpoint(identity)
        if settings.features:
            feature_weights.find(settings.features)
        logging.info("%s", "\n".join(summary.lines(shown)))
        del shown  # A second copy of the labels.

    for item in items:
        runtime.choose_allocator(inputs.least_voxels(item.source.shape, settings, item.labels.axis))
    runtime.start_tensorflow()
    from blr_keras.runs import job

    lines = job.run(
        job.Job(
            items,
            settings,
            output,
            identity,
            checkpoint,
            _flag_file,
            init_from=start,
            strategy=FLAGS.strategy,
            checkpoint_seconds=FLAGS.checkpoint_seconds,
            tensorboard=FLAGS.tensorboard,
            probabilities=FLAGS.probabilities,
            started=started,
            cutouts=FLAGS.cutouts,
            is_set=any(map(cases.is_collection, FLAGS.input or ())),
            signals=signals.asked_for(),
        )
    )
    for line in lines:
        print(line)


def _open_files(settings: Settings) -> list[inputs.Input]:
    options.require(FLAGS, "input", "labels")
    if FLAGS.sequence:
        raise InputError("--sequence chooses from --davis_dir. Give that, or leave it out.")
    return input_flags.open_all(FLAGS, settings)


def _open_davis(settings: Settings) -> list[inputs.Input]:
    if FLAGS.input or FLAGS.labels or FLAGS.truth:
        raise InputError("--davis_dir brings its own input, labels and truth. Leave those out.")
    sequences = FLAGS.sequence or ["bear"]
    available = DavisFiles(FLAGS.davis_dir)
    for sequence in sequences:
        available.require(sequence)
        shape = (len(available.sequences[sequence][: FLAGS.max_frames]), 480, 854)
        runtime.choose_allocator(inputs.least_voxels(shape, settings, axis=0))
    runtime.start_tensorflow()
    from blr_keras.data.davis import load_sequence

    items = []
    for sequence in sequences:
        source, masks = load_sequence(FLAGS.davis_dir, sequence, max_frames=FLAGS.max_frames)
        frames = FLAGS.label_frames or inputs.usual_label_frames(source)
        rules = dataclasses.replace(input_flags.rules(FLAGS), frames=frames)
        items.append(inputs.open_input(source, masks, masks, rules, settings))
    return items


def _flag_file(settled: Settings) -> str:
    """Every flag that was given, with what the run picked in place of what was left to it."""
    picked, pairs = settled.explicit().as_flags(), []
    for name in FLAGS:
        value = picked.get(name) or FLAGS[name].value
        is_off = value is False and FLAGS[name].default is False
        if value is None or is_off or name in ("overwrite", "minutes"):
            continue
        for each in value if name in ("input", "labels", "truth") else [value]:
            if isinstance(each, tuple | list):
                each = ",".join(map(str, each))
            pairs.append((name, str(each.absolute() if isinstance(each, Path) else each)))
    return flag_files.text(pairs)
