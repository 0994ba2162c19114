"""The paper's Table 3: its network on the whole bear, 72x240x424, from three labelled frames.

  python scripts/table_3.py --davis_dir=DAVIS --output_dir=runs/table_3

Training starts on crops at that resolution and ends on the whole clip, which is then predicted in
one piece. Time and memory (Linux) are those of the `train` command, since it was last started.
"""

import dataclasses
import json
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[1]))

import numpy as np

from blr_keras import data, evaluation, files
from blr_keras.cli import options, runtime
from blr_keras.cli.main import main as command
from blr_keras.cli.main import run
from blr_keras.training import folder
from blr_keras.training.recipe import RECIPES, Augmentation, Stage
from scripts.benchmarking.case import Meter

RESUMPTION = "The same command goes on from the last checkpoint."

FLAGS, _define = options.new_flags()
_define.path("davis_dir", None, "DAVIS 2016 as a zip or folder.")
_define.path("output_dir", None, "The folder for the runs.")
_define.list("ranks", "8,4-8", "The runs: each a rank, or ranks to take in turn.")
_define.integer("steps", None, "Training steps in all, if not the usual.", lower_bound=1)

# Shifts alone: in so few steps, this network cannot also learn turned and mirrored bears.
_STAGES = (
    Stage("crops", 500, 1, 4e-3, Augmentation(), depth=8, side=128),
    Stage("8 whole frames", 140, 1, 2.5e-3, Augmentation(), depth=8),
    Stage("24 whole frames", 8, 1, 4e-4, Augmentation(), depth=24),
    Stage("whole clip", 2, 1, 5e-5, Augmentation()),
)


def main() -> None:
    options.require(FLAGS, "davis_dir", "output_dir")
    clip = FLAGS.output_dir / "bear"
    if not clip.exists():
        _write_clip(clip)
    print(f"| Rank | Foreground J | Two-class mean | Minutes | Peak, MB |\n{'|---' * 5}|")
    for ranks in FLAGS.ranks:
        output = FLAGS.output_dir / f"rank {ranks}, {FLAGS.steps or 'usual'} steps"
        cost = output / "cost.json"
        if not cost.exists():
            flags = [f"--input={clip / 'frames.npy'}", f"--output_dir={output}", "--overwrite"]
            flags += [f"--{name}={clip / 'masks.npy'}" for name in ("labels", "truth")]
            flags += ["--label_frames=4,29,64", f"--rank={ranks.replace('-', ',')}"]
            flags += [f"--steps={FLAGS.steps}"] if FLAGS.steps else []
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                files.write_text(cost, json.dumps(fresh.submit(_train, flags).result()))
        scores = json.loads((output / folder.METRICS).read_text())
        seconds, peak = json.loads(cost.read_text())
        print(
            f"| {ranks} | {scores['j']:.3f} | {scores['two_class_iou']:.3f} | {seconds / 60:.0f} | "
            f"{peak / 1e6:.0f} |",
            flush=True,
        )


def _write_clip(path: Path) -> None:
    """Every other pixel of the first 72 frames, as the authors cut it."""
    data.davis_files.DavisFiles(FLAGS.davis_dir).require("bear")
    runtime.start_tensorflow()
    source, masks = data.load_sequence(FLAGS.davis_dir, "bear", max_frames=72)
    arrays = {"frames": source.read(), "masks": evaluation.open_truth(masks, source).volume()}
    with files.atomic(path) as draft:
        draft.mkdir()
        for name, array in arrays.items():
            np.save(draft / name, array[:, ::2, ::2][:, :, :424].astype(np.uint8))


def _train(flags: list[str]) -> tuple[float, int]:
    changes = {"stages": _STAGES, "muon": True, "first_scale": 0.3}
    RECIPES["paper"] = dataclasses.replace(RECIPES["paper"], **changes)
    # The system's allocator would lower the peak, and make the small steps three times as slow.
    os.environ.setdefault("TF_ONEDNN_USE_SYSTEM_ALLOCATOR", "0")
    sys.stdout = sys.stderr
    runtime.configure()
    runtime.start_tensorflow()
    meter = Meter()
    meter.start_step()
    if status := command(["train", "--recipe=paper", "--size=native", *flags]):
        sys.exit(status)
    meter.end_step()
    return meter.seconds[0], meter.peak_bytes()


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/table_3.py"))
