"""Segments a video or volume with a trained model.

blr-keras predict --model=runs/clip/model.keras --input=other.mp4 --output=other_masks
"""

from pathlib import Path

from blr_keras import data
from blr_keras.cli import options, runtime
from blr_keras.data.writers import checked_target
from blr_keras.errors import InputError
from blr_keras.inference import saved_models

FLAGS, _define = options.new_flags()
_define.path("model", None, "The model.keras that train wrote.")
_define.path("input", None, "Frames, a video, NIfTI, TIFF, .npy or SEG-Y.")
_define.path("output", None, "A folder for the masks; for a volume, a file of its format will do.")
_define.path("probabilities", None, "A file for the class probabilities: NIfTI for NIfTI, or .npy.")
_define.path("overlay", None, "An .mp4 file for the video with its masks laid over it.")
options.define_reading(_define)
_define.integer("window", None, "Slices at a time, if not as many as fit.", lower_bound=1)
_define.bool("overwrite", False, "Replace earlier results at those paths.")


def main() -> None:
    options.require(FLAGS, "model", "input", "output")
    saved_models.find(FLAGS.model)
    source = data.open_volume(
        FLAGS.input, max_frames=FLAGS.max_frames, segy_bytes=options.segy_bytes(FLAGS)
    )
    masks = _masks_path(source)
    _check_ending("probabilities", data.probabilities_suffix(source))
    _check_ending("overlay", ".mp4")
    if FLAGS.overlay and not source.is_sequence:
        raise InputError("--overlay is for a video or a folder of frames. Leave it out.")
    for path in filter(None, (masks, FLAGS.probabilities, FLAGS.overlay)):
        _check_free(checked_target(path, source))

    runtime.start_tensorflow()
    from blr_keras.inference import prediction

    model = saved_models.load(FLAGS.model)
    result, coding = prediction.predict(model, source, FLAGS.window), prediction.coding_of(model)
    data.write_masks(masks, result.frames(), source, coding)
    if FLAGS.probabilities:
        data.write_probabilities(FLAGS.probabilities, result.probabilities(), source)
    if FLAGS.overlay:
        data.write_overlay(FLAGS.overlay, result.frames(), source, coding)
    print(f"Masks are in {masks}")


def _masks_path(source: data.Source) -> Path:
    path = FLAGS.output.resolve()
    if source.is_sequence:
        return path
    if path.is_dir() or not path.suffix:
        return path / source.path.name
    _check_ending("output", source.suffix)
    return path


def _family(name: str) -> str:
    """The ending of a file name, with the spellings of one format made alike."""
    ending = name.lower().removesuffix(".gz").rpartition(".")[2]
    return {"tiff": "tif", "segy": "sgy"}.get(ending, ending)


def _check_ending(flag: str, suffix: str) -> None:
    if (path := FLAGS[flag].value) and _family(path.name) != _family(suffix):
        raise InputError(f"--{flag} writes a {suffix} file. Give it that ending.")


def _check_free(path: Path) -> None:
    held = [p for p in path.iterdir() if p.name != ".DS_Store"] if path.is_dir() else [path]
    if path.is_dir() and any(entry.suffix != ".png" for entry in held):
        raise InputError(f"{path} holds other things than masks. Name a folder of their own.")
    if path.exists() and held and not FLAGS.overwrite:
        raise InputError(f"{path} exists. Pass --overwrite to replace it, or choose another path.")
