"""Opens napari, to paint a few slices, segment the rest, and correct it.

  blr-keras view --input=clip.mp4
  blr-keras view --input=scan.nii.gz --labels=some_slices.nii.gz --sparse_labels
  blr-keras view --input=scan-project/

Your work is saved as you go, and is back when you open the same input or its project again.
"""

import os
import sys
from typing import Any

from blr_keras.cli import input_flags, options
from blr_keras.errors import InputError, optional_import

FLAGS, _define = options.new_flags()
_define.path("input", None, "Frames, a video, a volume or a project. Or choose in the window.")
_define.path("labels", None, "Labels to start from: a few masks, polygons or a label volume.")
input_flags.define_reading_of_both(_define)


def main() -> None:
    if FLAGS.labels:
        options.require(FLAGS, "input")
    for module in ("napari", "qtpy"):
        optional_import(module, "The viewer", "'.[viewer]', in a clone of blr_keras")
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))):
        raise InputError(
            "There is no display to open a window on. Use a desktop or ssh -X, or else segment "
            "with blr-keras train."
        )
    from blr_keras.viewer.projects import store
    from blr_keras.viewer.projects.outside import OutsideError

    rules, reading = input_flags.rules(FLAGS), options.reading(FLAGS)
    opened: Any
    try:
        opened = FLAGS.input and store.open_path(FLAGS.input, FLAGS.labels, rules, **reading)
    except OutsideError as question:  # The window asks it.
        opened = question
    from blr_keras.viewer import window

    window.show(opened)
