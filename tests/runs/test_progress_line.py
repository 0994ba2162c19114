import sys

import pytest

from blr_keras.cli import main
from blr_keras.runs.progress_line import ProgressLine
from blr_keras.training import events


def show(text):
    """The lines that a terminal shows of some output."""
    lines = []
    for line in text.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return list(filter(None, lines))


@pytest.mark.parametrize("is_terminal", [False, True])
def test_the_error_of_a_failed_run_is_its_last_line(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    progress = ProgressLine()
    for step in (1, 2):
        progress(events.StepTaken("learning", step, 9, 65))
    main._fail("It failed.")
    del progress
    output, first = capsys.readouterr().err, "Step 1 of 9: learning, about 01:05 left"
    assert first in output and ("\r" in output) == is_terminal
    assert show(output) == [first] * (not is_terminal) + ["Error: It failed."]
