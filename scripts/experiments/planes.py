"""Trains on one labelled plane of each axis, and scores the whole volume.

  python scripts/experiments/planes.py --volumes_dir=volumes --output_dir=runs/planes

The planes go through the objects' centre of mass. The script only runs the commands, so
`--checkout` can name a clone of another version, to compare with.
"""

import statistics
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

import nibabel
import numpy as np

from blr_keras import data
from blr_keras.cli import options
from blr_keras.cli.main import run
from scripts.experiments.commands import measure_dice, read, run_command
from scripts.experiments.records import once

RESUMPTION = "The same command keeps the finished runs, and does the rest."

FLAGS, _define = options.new_flags()
_define.path("volumes_dir", None, "The folder with hippocampi, instances and penobscot.")
_define.path("output_dir", None, "The folder for the runs; a new one for another checkout.")
_define.path("checkout", None, "The clone whose commands run, if not this one.")
_define.list("inputs", "hippocampi,nuclei,penobscot", "The data to train on.")
_define.list("train_flags", None, "Further flags of train.")

_HIPPOCAMPI, _UNLABELLED = 5, 255


def main() -> None:
    options.require(FLAGS, "volumes_dir", "output_dir")
    print("| Input | Dice | Processor seconds |\n|---|---|---|")
    for kind in FLAGS.inputs:
        rows = []
        for name, image, truth in _list_inputs(FLAGS.volumes_dir, kind):
            folder = FLAGS.output_dir.absolute() / name
            rows.append(once(folder, "scores", partial(_score, folder, image, truth)))
            print(f"| {name} | {rows[-1][0]:.3f} | {rows[-1][1]:.0f} |", flush=True)
        if len(rows) > 1:
            dice, seconds = map(statistics.fmean, zip(*rows, strict=True))
            print(f"| Mean | {dice:.3f} | {seconds:.0f} |")


def _list_inputs(volumes: Path, kind: str) -> Iterator[tuple[str, data.Source, np.ndarray]]:
    if kind == "hippocampi":
        for path in sorted((volumes / "hippocampi/train/images").iterdir())[:_HIPPOCAMPI]:
            truth = read(volumes / "hippocampi/train/labels" / path.name)
            yield path.name.partition(".")[0], data.open_volume(path), truth
    elif kind == "nuclei":
        path = volumes / "instances/nuclei.h5"
        yield kind, data.open_volume(path / "raw"), read(path / "label") > 0
    else:
        yield (
            kind,
            data.open_volume(volumes / kind / "image.tif"),
            read(volumes / kind / "labels.tif"),
        )


def _score(folder: Path, source: data.Source, truth: np.ndarray) -> tuple[float, float]:
    """Returns the Dice of a run on three planes, and its processor seconds."""
    truth, labels = truth.astype(np.uint8), np.full(truth.shape, _UNLABELLED, np.uint8)
    for axis, index in enumerate(np.argwhere(truth).mean(axis=0).round().astype(int)):
        np.moveaxis(labels, axis, 0)[index] = truth.take(index, axis)
    folder.mkdir(parents=True, exist_ok=True)
    affine = np.diag([*(source.geometry.spacing or (1, 1, 1)), 1])
    for name, volume in (("input", source.read()[..., 0]), ("labels", labels)):
        nibabel.Nifti1Image(volume, affine).to_filename(folder / f"{name}.nii")
    flags = [f"--{name}={folder / name}.nii" for name in ("input", "labels")]
    flags += [f"--unlabelled_id={_UNLABELLED}", f"--output_dir={folder / 'run'}"]
    seconds = run_command(FLAGS.checkout, "train", *flags, *(FLAGS.train_flags or ()))
    return measure_dice(read(folder / "run/masks/input.nii"), truth), seconds


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/planes.py"))
