"""Segments a video or volume, or a folder of them, with a trained model.

  blr-keras predict --model=runs/clip/model.keras --input=other.mp4 --output=other_masks
  blr-keras predict --model=runs/scans/model.keras --input=imagesTs/ --output=labelsTs/

For a folder, each result is named as its input. A second run does only what is missing.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from absl import logging

from blr_keras import data
from blr_keras.cli import options, runtime
from blr_keras.data import cases
from blr_keras.errors import InputError
from blr_keras.pipeline import model_file
from blr_keras.runs import predict_folder
from blr_keras.runs.destinations import Destinations

if TYPE_CHECKING:
    from blr_keras.pipeline.prediction import Predictor

FLAGS, _define = options.new_flags()
_define.path("model", None, "The model.keras that train wrote.")
_define.path("input", None, "Frames, a video, a volume, or a folder of those.")
_define.path("output", None, "A folder for the masks; for a volume, a file of its format will do.")
_define.path("probabilities", None, "A file for the class probabilities: NIfTI for NIfTI, or .npy.")
_define.path("overlay", None, "An .mp4 file for the video with its masks laid over it.")
_define.path("cutouts", None, "A folder for the frames as PNGs in which only the objects show.")
_define.path("sizes", None, "A .csv file for each class's size, by slice and in all.")
_define.path("labels", None, "Masks for some slices of this input, to follow and to keep.")
options.define_label_rules(_define)
_define.bool("follow", None, "Follow the motion between slices, if not as the recipe does.")
options.define_reading(_define)
_define.integer("window", None, "Slices at a time, if not as many as fit.", lower_bound=1)
_define.enum(
    "strategy", "single", ["single", "multi_worker"], "Share a folder among TF_CONFIG's workers."
)
_define.bool("overwrite", False, "Replace earlier results at those paths.")


def main() -> None:
    options.require(FLAGS, "model", "input", "output")
    model_file.find(FLAGS.model)
    reading = options.reading(FLAGS)
    asked = Destinations(
        FLAGS.output, FLAGS.probabilities, FLAGS.overlay, FLAGS.cutouts, FLAGS.sizes
    )
    if cases.is_collection(FLAGS.input):
        _all_in_folder(asked, reading)
        return
    if FLAGS.strategy != "single":
        raise InputError("--strategy shares a folder of inputs. For one input, leave it out.")
    source = data.open_volume(FLAGS.input, **reading)
    destinations = asked.checked(source, FLAGS.overwrite)
    _one(_predictor(), source, FLAGS.labels, destinations)
    print(f"Masks are in {destinations.masks}")


def _all_in_folder(folders: Destinations, reading: dict) -> None:
    predict_folder.check_folders(folders, list(filter(None, [FLAGS.input, FLAGS.labels])))
    cases.find(FLAGS.input)  # A refusal should not wait for the model.
    predict = _predictor()
    found = cases.find(FLAGS.input, FLAGS.labels, predict.channels)
    labels = cases.pair(found, FLAGS.labels, strays=True) if FLAGS.labels else {}
    if FLAGS.strategy == "multi_worker":
        found = list(predict_folder.share_of_worker(found))
    failed, kept = [], 0
    for number, case in enumerate(found, start=1):
        try:
            source = case.open(**reading)
            destinations = predict_folder.destinations_of(case.name, source, folders)
            if not FLAGS.overwrite and destinations.are_written:
                kept += 1
                continue
            logging.info("Predicting %s (%d of %d).", case.name, number, len(found))
            destinations = destinations.checked(source, overwrite=True)
            _one(predict, source, labels.get(case.name), destinations, not FLAGS.overwrite)
        except InputError as error:
            logging.warning("Skipping %s: %s", case.name, error)
            failed.append(case.name)
    print(f"Masks for {len(found) - len(failed)} of {len(found)} inputs are in {folders.masks}")
    if kept:
        print(f"{kept} of them were there already. Pass --overwrite to replace those.")
    if failed:
        raise InputError(
            f"{', '.join(failed)} could not be predicted, as said above. Once that is mended, the "
            "same command does only what is missing."
        )


def _predictor() -> "Predictor":
    if model_file.takes_single_slices(FLAGS.model):
        runtime.share_cores()
    runtime.start_tensorflow()
    from blr_keras.pipeline.prediction import Predictor

    predict = Predictor(model_file.load(FLAGS.model), FLAGS.window)
    if FLAGS.follow and predict.saved.grid.shrink:
        raise InputError("This model looks across the slices itself. Leave out --follow.")
    return predict


def _one(
    predict: "Predictor",
    source: data.Source,
    masks: Path | None,
    destinations: Destinations,
    keeps: bool = False,
) -> None:
    saved, labels, follows = predict.saved, None, FLAGS.follow
    if masks:
        rules = options.label_rules(FLAGS, None if saved.grid.shrink else saved.grid.axis)
        known = data.read_labels(masks, source, rules, require_two=False)
        (labels,), follows = data.merge_label_maps([known], saved.label_map), follows is not False
    destinations.write(predict(source, labels, follows), source, saved.label_map, keeps)
