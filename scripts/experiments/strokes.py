"""Simulates rounds of corrections: a few short strokes inside the largest errors, and a new run.

  python scripts/experiments/strokes.py --volumes_dir=volumes --clip=frames --clip_truth=masks \\
      --output_dir=runs/strokes

Each run after the first continues as the viewer's does. The ground truth places the strokes, as a
user's eye would, and scores the whole input. It has no other part.
"""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

import numpy as np
from scipy import ndimage

from blr_keras import data
from blr_keras.cli import options
from blr_keras.cli.main import run
from blr_keras.runs import inputs, runtime
from blr_keras.runs.job import Job
from blr_keras.training.case import Case
from blr_keras.training.planning.recipes import request_to_continue
from blr_keras.training.request import Request
from scripts.experiments.commands import measure_dice, read
from scripts.experiments.records import once

RESUMPTION = "The same command keeps the finished runs, and does the rest."

FLAGS, _define = options.new_flags()
_define.path("volumes_dir", None, "The folder with vnc and acdc.")
_define.path("clip", None, "A folder of frames.")
_define.path("clip_truth", None, "Their masks.")
_define.path("output_dir", None, "The folder for the runs.")
_define.list("inputs", "vnc,acdc,clip", "The data to train on.")
_define.list("strokes", "any,background", "Which errors get strokes: any, or false objects alone.")
_define.integer("seed", 0, "The seed of every run.")

_ROUNDS, _STROKES = 5, 3
_HALF_LENGTH, _HALF_WIDTH = 10, 1  # Of a stroke, in pixels.
_FIRST_STROKES = 3  # Of each class, on each slice that starts with scribbles.


def main() -> None:
    options.require(FLAGS, "output_dir")
    runtime.share_cores()
    runtime.start_tensorflow()
    print("| Input | Strokes | Dice in each round | Worst change | Change in recall |")
    print("|---|---|---|---|---|")
    for name in FLAGS.inputs:
        for kind in FLAGS.strokes:
            dice, recall = np.transpose(list(_simulate(name, kind)))
            rounds = ", ".join(f"{each:.3f}" for each in dice)
            changes = f"{np.diff(dice).min():+.3f} | {recall[-1] - recall[0]:+.3f}"
            print(f"| {name} | {kind} | {rounds} | {changes} |", flush=True)


def _simulate(name: str, kind: str) -> Iterator[tuple[float, float]]:
    """Yields the Dice and the recall of the first run, and of the one after each round."""
    image, truth, drawn = _start(name)
    folder, earlier = FLAGS.output_dir.absolute() / name, None
    for number in range(1 + _ROUNDS):
        path = folder / (f"{kind} {number}" if number else "first")
        once(path, "trained", partial(_train, image, drawn, earlier, path))
        found, earlier = np.load(path / "masks.npy"), path / "model.keras"
        yield measure_dice(found, truth), np.mean(found[truth > 0] == truth[truth > 0])
        wrong = (found != truth) & (drawn < 0) & ((truth == 0) | (kind == "any"))
        _draw_strokes(drawn, np.where(wrong, truth, -1), _STROKES)


def _start(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns an image, its true classes, and the first labels, with -1 where there are none."""
    if name == "vnc":
        options.require(FLAGS, "volumes_dir")
        crop, folder = np.s_[:, 512:896, 256:640], FLAGS.volumes_dir / "vnc"
        truth = (read(folder / "mitochondria.tif")[crop] > 0).astype(np.int16)
        drawn = np.full_like(truth, -1)
        for index in (3, 10):
            for k, count in ((0, 2 * _FIRST_STROKES), (1, _FIRST_STROKES)):
                own = np.where(truth[index : index + 1] == k, k, -1)
                _draw_strokes(drawn[index : index + 1], own, count, 3 - 2 * k)
        return read(folder / "raw")[crop], truth, drawn
    if name == "acdc":
        options.require(FLAGS, "volumes_dir")
        paths = (FLAGS.volumes_dir / f"acdc/{each}.nii.gz" for each in ("image", "labels"))
        (image, ids), whole = (np.moveaxis(read(path), 2, 0) for path in paths), [1, 4, 8]
    else:
        options.require(FLAGS, "clip", "clip_truth")
        source = data.open_volume(FLAGS.clip)
        image, ids, whole = (
            source.read(),
            read(FLAGS.clip_truth),
            inputs.choose_label_frames(source),
        )
    truth = np.unique(ids, return_inverse=True)[1].astype(np.int16)
    drawn = np.full_like(truth, -1)
    drawn[whole] = truth[whole]
    return image, truth, drawn


def _draw_strokes(drawn: np.ndarray, wanted: np.ndarray, count: int, length: int = 1) -> None:
    """Draws level strokes where the regions of `wanted` classes are widest, one in a region."""
    depths = np.zeros(wanted.shape, np.float32)
    for k in np.unique(wanted[wanted >= 0]):
        for index in np.flatnonzero((wanted == k).any(axis=(1, 2))):
            depths[index] += ndimage.distance_transform_edt(np.pad(wanted[index] == k, 1))[
                1:-1, 1:-1
            ]
    half = length * _HALF_LENGTH
    for _ in range(count):
        index, row, column = np.unravel_index(depths.argmax(), depths.shape)
        if not (depth := depths[index, row, column]):
            return
        rows, columns = np.arange(wanted.shape[1])[:, None], np.arange(wanted.shape[2])
        stroke = (abs(rows - row) <= _HALF_WIDTH) & (abs(columns - column) <= half)
        k = wanted[index, row, column]
        drawn[index][stroke & (wanted[index] == k)] = k
        depths[index][np.hypot(rows - row, columns - column) < max(half, 1.5 * depth)] = 0


def _train(image: np.ndarray, drawn: np.ndarray, earlier: Path | None, folder: Path) -> bool:
    """Writes the model of one run, and its masks."""
    slices = {index: mask.copy() for index, mask in enumerate(drawn) if mask.max() >= 0}
    labels = data.Labels(0, slices, tuple(slices), data.LabelMap(tuple(range(drawn.max() + 1))))
    case, request = (
        Case("input", data.array_source(image), labels),
        Request("quick", seed=FLAGS.seed),
    )
    trained, _ = Job(
        [case], request_to_continue(request) if earlier else request, None, earlier
    ).run()
    folder.mkdir(parents=True, exist_ok=True)
    trained.model.save(folder / "model.keras")
    np.save(folder / "masks.npy", trained.predict(trained.cases[0]).classes())
    return True


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/strokes.py"))
