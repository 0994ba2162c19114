"""Segments a video or volume, or a folder of them, with a trained model.

  blr-keras predict --model=runs/clip/model.keras --input=other.mp4 --output=other_masks
  blr-keras predict --model=runs/scans/model.keras --input=imagesTs/ --output=labelsTs/

For a folder, each result is named as its input. A second run does only what is missing.
"""

import contextlib
from typing import Any

from blr_keras.cli import input_flags, options
from blr_keras.data import cases
from blr_keras.errors import InputError
from blr_keras.imaging.pretrained.weights import SAM2
from blr_keras.pipeline import model_file
from blr_keras.runs.destinations import Destinations
from blr_keras.runs.predict_job import PredictJob
from blr_keras.runs.scheduler import Scheduler, connect

FLAGS, _define = options.new_flags()
_define.path("model", None, "The model.keras that train wrote.")
_define.path("input", None, "Frames, a video, a volume, or a folder of those.")
_define.path("output", None, "A folder for the masks, or a file in any volume format.")
_define.path("probabilities", None, "A file for the class probabilities: NIfTI for NIfTI, or .npy.")
_define.path("overlay", None, "An .mp4 file for the video with its masks laid over it.")
_define.path("cutouts", None, "A folder for the frames as PNGs in which only the objects show.")
options.define_cutout_id(_define)
_define.path("sizes", None, "A .csv file for each class's size, by slice and in all.")
_define.path("objects", None, "One .csv file with a row for each object, of all inputs.")
_define.path("labels", None, "Masks for some slices of this input, to propagate and to keep.")
options.define_label_rules(_define)
_define.bool("follow", None, "Propagate from slice to slice, if not as the recipe does.")
options.define_teacher(_define)
options.define_clean_up(_define)
options.define_reading(_define)
input_flags.define_spacing(_define)
_define.integer("window", None, "Slices at a time, if not as many as fit.", lower_bound=1)
_define.string(
    "scheduler", None, "A Dask scheduler, whose workers get the tiles or a folder's cases."
)
_define.bool("overwrite", False, "Replace earlier results at those paths.")


def main() -> None:
    options.require(FLAGS, "model", "input", "output")
    if FLAGS.teacher:
        options.require(FLAGS, "labels")
        SAM2.find(FLAGS.teacher)
    with connect(FLAGS.scheduler) if FLAGS.scheduler else contextlib.nullcontext() as scheduler:
        _run(_make_job(), scheduler)


def _make_job() -> PredictJob:
    def place(path: Any) -> Any:  # A scheduler's workers start in other folders.
        return path.absolute() if path and FLAGS.scheduler else path

    outputs = FLAGS.output, FLAGS.probabilities, FLAGS.overlay, FLAGS.cutouts, FLAGS.sizes
    return PredictJob(
        place(model_file.find(FLAGS.model)),
        place(FLAGS.input),
        Destinations(*map(place, outputs)),
        place(FLAGS.labels),
        options.label_rules(FLAGS, axis=None),
        options.reading(FLAGS) | input_flags.spacing(FLAGS),
        FLAGS.follow,
        FLAGS.window,
        FLAGS.overwrite,
        SAM2.normalise(FLAGS.teacher),
        FLAGS.teacher_stride or 1,
        options.clean_up(FLAGS),
        options.cutout_id(FLAGS),
        place(FLAGS.objects),
    )


def _run(job: PredictJob, scheduler: Scheduler | None) -> None:
    if not cases.is_collection(FLAGS.input):
        print(f"Masks are in {job.run_on_one(scheduler)}")
        return
    tally = job.run_on_folder(scheduler)
    print(
        f"Masks for {tally.count - len(tally.failed)} of {tally.count} inputs are in {FLAGS.output}"
    )
    if tally.kept:
        print(f"{tally.kept} of them were there already. Pass --overwrite to replace those.")
    if tally.unrecorded:
        print(
            f"{tally.unrecorded} of them were there already and are left as they are, but no "
            "record says that this model made them so."
        )
    if tally.unfamiliar:
        print(f"Unlike the training data, so check their masks: {', '.join(tally.unfamiliar)}")
    if tally.failed:
        raise InputError(
            f"{', '.join(tally.failed)} could not be predicted, as said above. Once that is "
            "mended, the same command does only what is missing."
        )
