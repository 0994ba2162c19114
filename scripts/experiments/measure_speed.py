"""Times `blr-keras measure --objects` beside labelling the same volume's components alone.

  python scripts/experiments/measure_speed.py --side=512 --objects=100,10000,100000

The volumes hold balls on a jittered lattice. It prints the least processor time of some turns.
The command's time includes reading the masks from a .npy file and writing the table.
"""

import contextlib
import io
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

import cc3d
import numpy as np
import skimage.measure
from scipy import ndimage

from blr_keras.cli import options
from blr_keras.cli.main import main as command
from blr_keras.cli.main import run

FLAGS, _define = options.new_flags()
_define.integer("side", 512, "The voxels along each axis.", lower_bound=8)
_define.numbers("objects", "100,10000,100000", "For each volume, the number of balls.")
_define.integer("turns", 2, "How often each contender runs.", lower_bound=1)


def make_balls(side: int, count: int) -> np.ndarray:
    """Returns a volume with `count` separate balls, which fill about a tenth of it."""
    across = int(np.ceil(count ** (1 / 3)))
    cell = side // across
    width = max(1, round(0.6 * cell))
    ball = np.linalg.norm(np.indices([width] * 3) - (width - 1) / 2, axis=0) <= width / 2
    corners = cell * np.indices([across] * 3).reshape(3, -1).T[:count]
    corners += np.random.default_rng(0).integers(0, max(1, cell - width), corners.shape)
    volume = np.zeros([side] * 3, np.uint8)
    for z, y, x in corners.tolist():
        volume[z : z + width, y : y + width, x : x + width] = ball
    return volume


def time_contenders(volume: np.ndarray, folder: Path, turns: int) -> dict[str, float]:
    """Returns the seconds that each takes."""
    np.save(folder / "masks.npy", volume)
    flags = [f"--masks={folder / 'masks.npy'}", f"--objects={folder / 'objects.csv'}"]

    def measure() -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            if status := command(["measure", *flags, "--overwrite"]):
                sys.exit(status)

    contenders: dict[str, Callable[[], object]] = {
        "measure": measure,
        "SciPy": lambda: ndimage.label(volume, np.ones((3, 3, 3))),
        "scikit-image": lambda: skimage.measure.label(volume),
        "cc3d": lambda: cc3d.connected_components(volume),
    }
    seconds = dict.fromkeys(contenders, np.inf)
    for _ in range(turns):
        for name, contender in contenders.items():
            start = time.process_time()
            contender()
            seconds[name] = min(seconds[name], time.process_time() - start)
    return seconds


def main() -> None:
    for count in FLAGS.objects:
        with tempfile.TemporaryDirectory() as folder:
            seconds = time_contenders(make_balls(FLAGS.side, count), Path(folder), FLAGS.turns)
        print(f"{count:,} objects:", ", ".join(f"{k} {x:.2f} s" for k, x in seconds.items()))


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "measure_speed.py"))
