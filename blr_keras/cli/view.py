"""Opens napari, to paint a few slices, segment the rest, and correct it.

  blr-keras view --input=clip.mp4
  blr-keras view --input=scan.nii.gz --labels=some_slices.nii.gz --sparse_labels

Painted work is kept as you go, and is back when you open the same input again.
"""

import os
import sys

from blr_keras.cli import input_flags, options
from blr_keras.errors import InputError, optional_import

FLAGS, _define = options.new_flags()
_define.path("input", None, "Frames, a video or a volume. Without it, choose one in the window.")
_define.path("labels", None, "Labels to start from: a few masks, polygons or a label volume.")
input_flags.define_reading_of_both(_define)


def main() -> None:
    if FLAGS.labels:
        options.require(FLAGS, "input")
    for module in ("napari", "qtpy"):
        optional_import(module, "The viewer", "'.[viewer]', in a clone of blr_keras")
    from blr_keras.viewer.painting import workbench

    rules, reading = input_flags.rules(FLAGS), options.reading(FLAGS)
    opened = FLAGS.input and workbench.open_files(FLAGS.input, FLAGS.labels, rules, **reading)
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))):
        raise InputError(
            "There is no display to open a window on. Use a desktop or ssh -X, or else segment "
            "with blr-keras train."
        )
    from blr_keras.viewer import window

    window.show(opened and workbench.Workbench(*opened))
