"""Trains on one scan, and scores the model on others: crops, the whole, other subjects.

  python scripts/experiments/next_scan.py --volumes_dir=volumes --output_dir=runs/next_scan

`--volumes_dir` holds vnc, isbi2012, penobscot, acdc, hippocampus and hippocampi. The script only
runs the commands, so `--checkout` can name a clone of another version, to compare with.
"""

import dataclasses
import itertools
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

import nibabel
import numpy as np
import tifffile

from blr_keras.cli import options
from blr_keras.cli.main import run
from blr_keras.errors import InputError
from scripts.experiments.commands import measure_dice, read, run_command
from scripts.experiments.records import once

RESUMPTION = "The same command keeps the finished runs, and does the rest."

FLAGS, _define = options.new_flags()
_define.path("volumes_dir", None, "The folder of the data sets.")
_define.path("output_dir", None, "The folder for the runs; a new one for another checkout.")
_define.path("checkout", None, "The clone whose commands run, if not this one.")
_define.list("studies", "acdc,hippocampus,vnc,isbi,penobscot", "The models to train.")
_define.list("train_flags", None, "Further flags of train.")

Row = tuple[str, Callable[[], float]]
_CROP = 384


@dataclasses.dataclass(frozen=True)
class Study:
    """The folder of one model, and of the inputs that are made for it."""

    folder: Path

    def train(self, image: Path, truth: Path, axis: int, slices: Sequence[int]) -> None:
        """Trains on some slices of the ground truth, unless the model is there already."""
        flags = [f"--input={image}", f"--labels={truth}", f"--truth={truth}"]
        flags += [f"--label_axis={axis}", f"--label_frames={','.join(map(str, slices))}"]
        flags += [f"--output_dir={self.folder / 'run'}", *(FLAGS.train_flags or ())]
        once(self.folder, "train", partial(run_command, FLAGS.checkout, "train", *flags))

    def predict(self, image: Path) -> Path:
        """Returns the path of the masks of an input, or of a folder of inputs."""
        masks, model = self.folder / "masks" / image.name, f"--model={self.folder / 'run'}"
        run_command(
            FLAGS.checkout, "predict", model, f"--input={image}", f"--output={masks}", "--overwrite"
        )
        return masks

    def write(self, name: str, array: np.ndarray) -> Path:
        """Writes a stack that states no spacing."""
        path = self.folder / f"{name}.tif"
        path.parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, array, photometric="minisblack")
        return path

    def score(self, name: str, image: np.ndarray, truth: np.ndarray) -> float:
        """Returns the Dice of a stack."""
        return measure_dice(read(self.predict(self.write(name, image))), truth)


def main() -> None:
    options.require(FLAGS, "volumes_dir", "output_dir")
    studies = {"vnc": _vnc, "isbi": _isbi, "penobscot": _penobscot}
    studies |= {"acdc": _acdc, "hippocampus": _hippocampus}
    if unknown := set(FLAGS.studies) - set(studies):
        raise InputError(f"There is no study {min(unknown)}. Choose from {list(studies)}.")
    print("| Model | Input | Dice |\n|---|---|---|")
    for name in FLAGS.studies:
        study = Study(FLAGS.output_dir.absolute() / name)
        for row, score in studies[name](study, FLAGS.volumes_dir.absolute()):
            print(f"| {name} | {row} | {once(study.folder / 'scores', row, score):.3f} |")


def _vnc(study: Study, volumes: Path) -> Iterator[Row]:
    image, truth = read(volumes / "vnc/raw"), read(volumes / "vnc/mitochondria.tif") > 0
    truth, crop, other = truth.astype(np.uint8), np.s_[:, 512:896, 256:640], np.s_[:, :512, 512:]
    study.train(study.write("crop", image[crop]), study.write("truth", truth[crop]), 0, [2, 9, 17])

    def score_tiles() -> float:
        """Each of nine tiles has the size of the crop, and gives the part nearest to it."""
        spans = {0: (0, 352), 320: (352, 672), 640: (672, 1024)}
        corners = list(itertools.product(spans, repeat=2))
        for y, x in corners:
            study.write(f"tiles/{y}_{x}", image[:, y : y + _CROP, x : x + _CROP])
        masks, found = study.predict(study.folder / "tiles"), np.zeros_like(truth)
        for y, x in corners:
            placed, kept = np.zeros_like(truth), (..., slice(*spans[y]), slice(*spans[x]))
            placed[:, y : y + _CROP, x : x + _CROP] = read(masks / f"{y}_{x}.tif")
            found[kept] = placed[kept]
        return measure_dice(found, truth)

    yield "the whole, in tiles cut by hand", score_tiles
    yield "the whole", partial(study.score, "whole", image, truth)
    yield "another crop", partial(study.score, "other", image[other], truth[other])


def _isbi(study: Study, volumes: Path) -> Iterator[Row]:
    truth = (read(volumes / "isbi2012/label") > 127).astype(np.uint8)
    return _halves(study, read(volumes / "isbi2012/image"), truth, [2, 14, 26])


def _penobscot(study: Study, volumes: Path) -> Iterator[Row]:
    image, truth = (read(volumes / f"penobscot/{name}.tif") for name in ("image", "labels"))
    return _halves(study, image, truth, [3, 15, 32])


def _halves(study: Study, image: np.ndarray, truth: np.ndarray, slices: list[int]) -> Iterator[Row]:
    """Trains on the left half of each slice."""
    (left, right), (left_truth, right_truth) = (np.split(x, 2, axis=2) for x in (image, truth))
    study.train(study.write("left", left), study.write("truth", left_truth), 0, slices)

    def score_halves() -> float:
        halves = [read(study.predict(study.folder / f"{x}.tif")) for x in ("left", "right")]
        return measure_dice(np.concatenate(halves, axis=2), truth)

    yield "the other half", partial(study.score, "right", right, right_truth)
    yield "the whole, in halves cut by hand", score_halves
    yield "the whole", partial(study.score, "whole", image, truth)


def _acdc(study: Study, volumes: Path) -> Iterator[Row]:
    paths = volumes / "acdc/image.nii.gz", volumes / "acdc/labels.nii.gz"
    study.train(*paths, 2, [1, 4, 8])

    def score(name: str, change: Callable, changes_truth: bool = True) -> float:
        image, truth = map(nibabel.Nifti1Image.from_filename, paths)
        change(image).to_filename(study.folder / f"{name}.nii.gz")
        ids = np.asarray((change(truth) if changes_truth else truth).dataobj)
        return measure_dice(read(study.predict(study.folder / f"{name}.nii.gz")), ids)

    def heat(image: nibabel.Nifti1Image) -> nibabel.Nifti1Image:
        values = image.get_fdata(dtype=np.float32)
        values[30, 40] = 100 * values.max()
        return nibabel.Nifti1Image(values, image.affine)

    to_lps = np.array([[0, -1], [1, -1], [2, 1]])
    yield "as it was labelled", partial(score, "original", lambda x: x)
    yield "flipped", partial(score, "flipped", lambda x: x.as_reoriented(to_lps))
    yield "cropped", partial(score, "cropped", lambda x: x.slicer[40:200, 48:208])
    yield "with a hot pixel", partial(score, "hot", heat, changes_truth=False)


def _hippocampus(study: Study, volumes: Path) -> Iterator[Row]:
    paths = [volumes / f"hippocampus/{x}/hippocampus_001.nii.gz" for x in ("images", "labels")]
    study.train(paths[0], paths[1], 1, range(4, read(paths[0]).shape[1], 8))

    def score() -> float:
        masks = study.predict(volumes / "hippocampi/test/images")
        truths = sorted((volumes / "hippocampi/test/labels").iterdir())
        return statistics.fmean(
            measure_dice(read(masks / path.name), read(path)) for path in truths
        )

    yield "20 other subjects", score


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/next_scan.py"))
