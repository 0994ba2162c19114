"""Draws a synthetic clip, segments it from three labelled frames, and prints its score.

The object has the same colours as its background, and differs only in grain.
"""

import itertools
from pathlib import Path

from absl import logging

from blr_keras.cli import options

RESUMPTION = "The same command with that run's --output_dir resumes from the last checkpoint."

FLAGS, _define = options.new_flags()
_define.path("output_dir", None, "The folder for the clip and results, if not a new one in runs/.")
_define.integer("steps", 400, "Training steps.", lower_bound=1)
_define.bool("overwrite", False, "Replace an earlier demo in the output folder.")


def main() -> None:
    from blr_keras.cli import train
    from blr_keras.cli.main import parse
    from blr_keras.data import synthetic

    fresh = (Path("runs", f"demo-{number}") for number in itertools.count(1))
    output = FLAGS.output_dir or next(path for path in fresh if not path.exists())
    clip = output / "synthetic"
    if not clip.exists():
        synthetic.write(clip)
    logging.info("The demo's clip is synthetic: it was drawn for this run, into %s.", clip)
    flags = {
        "input": clip / "frames",
        "labels": clip / "labels",
        "truth": clip / "truth",
        "output_dir": output,
        "steps": FLAGS.steps,
        "size": "native",
        "overwrite": FLAGS.overwrite,
    }
    parse(train.FLAGS, [f"--{name}={value}" for name, value in flags.items()])
    train.main()
    print("These scores are for a synthetic clip.")
