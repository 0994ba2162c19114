"""Segments a video or volume with a trained model.

blr-keras predict --model=runs/clip/model.keras --input=other.mp4 --output=other_masks
"""

from blr_keras import data
from blr_keras.cli import options, runtime
from blr_keras.pipeline import model_file
from blr_keras.runs.destinations import Destinations

FLAGS, _define = options.new_flags()
_define.path("model", None, "The model.keras that train wrote.")
_define.path("input", None, "Frames, a video, NIfTI, TIFF, .npy or SEG-Y.")
_define.path("output", None, "A folder for the masks; for a volume, a file of its format will do.")
_define.path("probabilities", None, "A file for the class probabilities: NIfTI for NIfTI, or .npy.")
_define.path("overlay", None, "An .mp4 file for the video with its masks laid over it.")
_define.path("labels", None, "Masks for some slices of this input, to follow and to keep.")
options.define_label_rules(_define)
_define.bool("follow", None, "Follow the motion between slices, if not as the recipe does.")
options.define_reading(_define)
_define.integer("window", None, "Slices at a time, if not as many as fit.", lower_bound=1)
_define.bool("overwrite", False, "Replace earlier results at those paths.")


def main() -> None:
    options.require(FLAGS, "model", "input", "output")
    model_file.find(FLAGS.model)
    source = data.open_volume(
        FLAGS.input, max_frames=FLAGS.max_frames, segy_bytes=options.segy_bytes(FLAGS)
    )
    asked = Destinations(FLAGS.output, FLAGS.probabilities, FLAGS.overlay)
    destinations = asked.checked(source, FLAGS.overwrite)

    runtime.start_tensorflow()
    from blr_keras.pipeline import prediction
    from blr_keras.pipeline.saved import SavedPipeline

    model = model_file.load(FLAGS.model)
    saved, labels, follows = SavedPipeline.of(model), None, FLAGS.follow
    if FLAGS.labels:
        rules = options.label_rules(FLAGS, saved.grid.axis)
        known = data.read_labels(FLAGS.labels, source, rules, require_two=False)
        (labels,), follows = data.merge_codings([known], saved.coding), follows is not False
    result = prediction.predict(model, source, FLAGS.window, labels=labels, follows=follows)
    destinations.write(result, source, saved.coding)
    print(f"Masks are in {destinations.masks}")
