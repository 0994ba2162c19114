"""Trains on four slices of numbered objects, and scores the objects of the whole volume.

  python scripts/experiments/instances.py --volumes_dir=volumes --output_dir=runs/instances

The baseline is a threshold and a watershed, at the settings that the ground truth shows to be best.
"""

import itertools
import statistics
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

import numpy as np
import tifffile
from scipy import ndimage
from skimage import feature, segmentation

from blr_keras import data
from blr_keras.cli import options
from blr_keras.cli.main import run
from blr_keras.evaluation.objects import watershed
from blr_keras.evaluation.objects.instance_scores import score_instances
from scripts.experiments.commands import read, run_command
from scripts.experiments.records import once

RESUMPTION = "The same command keeps the finished runs, and does the rest."

FLAGS, _define = options.new_flags()
_define.path("volumes_dir", None, "The folder with instances and vnc.")
_define.path("output_dir", None, "The folder for the runs.")
_define.list("inputs", "nuclei,ovule,synthetic,vnc", "The volumes to train on.")
_define.list("train_flags", None, "Further flags of train.")

_CHOICES = (0.125, 0.375, 0.625, 0.875), (0.2, 0.4, 0.6, 0.8)  # Of slices, by their place.
_LEAST_VOXELS = 30


def main() -> None:
    options.require(FLAGS, "volumes_dir", "output_dir")
    print("| Volume | F1 of each choice | Mean | Baseline | `--split` of the truth |")
    print("|---|---|---|---|---|")
    for name in FLAGS.inputs:
        image, truth, spacing = _load(FLAGS.volumes_dir, name)
        folder, scores = FLAGS.output_dir.absolute() / name, []
        for number, places in enumerate(_CHOICES[: 1 if name == "vnc" else None]):
            slices = [int(place * len(image)) for place in places]
            own = folder / str(number)
            once(own, "train", partial(_train, own, image, truth, spacing, slices))
            scores.append(_score(read(own / "run/masks/input.tif"), truth))
        baseline = "-"
        if name != "vnc":
            best = once(folder, "baseline", partial(_tune_baseline, image, truth, spacing))
            baseline = f"{best:.2f}"
        split = _score(watershed.split((truth > 0).astype(np.uint8), spacing)[:], truth)
        each = ", ".join(f"{score:.2f}" for score in scores)
        print(f"| {name} | {each} | {statistics.fmean(scores):.3f} | {baseline} | {split:.2f} |")


def _load(volumes: Path, name: str) -> tuple[np.ndarray, np.ndarray, Sequence[float]]:
    """Returns an image, its objects' ids, and its spacing."""
    if name == "vnc":
        truth = ndimage.label(read(volumes / "vnc/mitochondria.tif"), np.ones((3, 3, 3)))[0]
        return read(volumes / "vnc/raw"), truth, (50, 4.6, 4.6)
    if name == "synthetic":
        image, truth = (read(volumes / f"instances/{name}_{x}.tif") for x in ("image", "labels"))
        return image, truth, (2, 1, 1)
    path = volumes / f"instances/{name}.h5"
    return (
        read(path / "raw"),
        read(path / "label"),
        data.open_volume(path / "raw").geometry.spacing or (),
    )


def _train(
    folder: Path, image: np.ndarray, truth: np.ndarray, spacing: Sequence[float], slices: list[int]
) -> float:
    """Trains with only those slices of the truth, and returns the processor seconds."""
    (folder / "labels").mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(folder / "input.tif", image, photometric="minisblack")
    for index in slices:
        tifffile.imwrite(folder / f"labels/{index}.tif", truth[index].astype(np.uint16))
    flags = [f"--input={folder / 'input.tif'}", f"--labels={folder / 'labels'}", "--first_frame=0"]
    flags += [f"--spacing={','.join(map(str, spacing))}", f"--output_dir={folder / 'run'}"]
    return run_command(None, "train", *flags, *(FLAGS.train_flags or ()))


def _tune_baseline(image: np.ndarray, truth: np.ndarray, spacing: Sequence[float]) -> float:
    """Returns the best F1 over the smoothing, the threshold, its sign and the peaks' distance."""
    sizes, scores = np.divide(spacing, min(spacing)), []
    fills = np.mean(truth > 0) > 0.9  # The image then shows the walls between the objects.
    for sigma, quantile in itertools.product((1, 2, 3), (0.3, 0.45, 0.6, 0.7, 0.8)):
        smooth = ndimage.gaussian_filter(np.float32(image) * (-1 if fills else 1), sigma / sizes)
        inside = smooth > np.quantile(smooth, quantile)
        depths = ndimage.gaussian_filter(ndimage.distance_transform_edt(inside, sizes), 1 / sizes)
        for distance in (3, 5, 8):
            window = np.ones(2 * np.round(distance / sizes).astype(int) + 1)
            peaks = feature.peak_local_max(
                depths, footprint=window, threshold_abs=1, exclude_border=False
            )
            markers = np.zeros(image.shape, int)
            markers[tuple(peaks.T)] = 1 + np.arange(len(peaks))
            found = segmentation.watershed(-depths, markers, mask=inside | fills)
            scores.append(_score(found, truth))
    return max(scores)


def _score(found: np.ndarray, truth: np.ndarray) -> float:
    return score_instances(found, truth.astype(int), _LEAST_VOXELS).f1


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/instances.py"))
