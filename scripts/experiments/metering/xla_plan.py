"""`plan --device=gpu` beside the buffers that XLA assigns to the step that `train` takes.

  python -m scripts.experiments.metering.xla_plan paper:72x240x424x3 slices:1x1024x1024x3

Each argument is a recipe and a shape, and then perhaps a block. With `--free`, the steps are traced
for any size. See `xla.py` for the limits.
"""

import sys
from pathlib import Path

from blr_keras.models.step_cost import StepCost
from blr_keras.training.recipe import RECIPES
from scripts.experiments.metering import xla

_CLASSES = 2  # As `plan` assumes by default.


def compare(dumps: Path, is_free: bool, name: str, shape: str, block: str = "blr") -> str:
    from blr_keras.training import networks

    *sizes, channels = map(int, shape.split("x"))
    recipe = RECIPES[name]
    design = recipe.architecture(_CLASSES, channels, (recipe.rank, recipe.rank), block=block)
    model = networks.build(design, channels, recipe.optimization)
    shapes = [(1, *sizes, n) for n in (channels, _CLASSES)]
    assigned = xla.assigned_bytes(model, shapes, dumps, is_free)
    planned = StepCost(design, sizes, "gpu", channels).step_peak_bytes
    return f"planned {planned / 1e6:.0f} MB, assigned {assigned / 1e6:.0f} MB"


if __name__ == "__main__":
    with xla.dumping() as folder:
        for argument in (each for each in sys.argv[1:] if each != "--free"):
            found = compare(folder, "--free" in sys.argv, *argument.split(":"))
            print(f"{argument}: {found}", flush=True)
