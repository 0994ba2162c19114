"""Makes an ordinary 2D residual network reversible, and prints a step's memory before and after.

  python scripts/experiments/example_2d.py [BLOCKS ...]

Each figure comes from a fresh process, on Linux or macOS.
"""

import multiprocessing
import resource
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

from blr_keras.runs import runtime


def step_megabytes(reversible: bool, depth: int) -> float:
    runtime.configure()  # These two turn oneDNN on, and TensorFlow's greeting off.
    runtime.start_tensorflow()
    import keras
    import numpy as np
    import tensorflow as tf
    from keras import layers

    import blr_keras as blr

    def block() -> keras.Layer:
        convolution = layers.Conv2D(16, 3, padding="same", activation="relu")
        return keras.Sequential([layers.BatchNormalization(), convolution, layers.Dropout(0.1)])

    images = keras.Input([256, 256, 3])
    x = layers.Conv2D(16, 1)(images)
    if reversible:
        x = blr.LeapfrogStack([block() for _ in range(depth)])(x)
    else:
        for _ in range(depth):
            x = x + block()(x)
    model = keras.Model(images, layers.Conv2D(1, 1)(x))
    model.compile("adam", "mse")

    data = np.random.default_rng(0).random([8, 256, 256, 3], np.float32)
    before = _resident_peak()
    model.fit(data, data[..., :1], verbose=0)
    if tf.config.get_visible_devices("GPU"):
        return tf.config.experimental.get_memory_info("GPU:0")["peak"] / 1e6
    return (_resident_peak() - before) / 1e6


def _resident_peak() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


if __name__ == "__main__":
    if not all(map(str.isdecimal, sys.argv[1:])):
        sys.exit(__doc__)
    for depth in map(int, sys.argv[1:] or ["24"]):
        for name, reversible in {"residual": False, "reversible": True}.items():
            with multiprocessing.get_context("spawn").Pool(1) as fresh:
                peak = fresh.apply(step_megabytes, (reversible, max(1, depth)))
            print(f"{depth} blocks, {name}: {peak:.0f} MB", flush=True)
