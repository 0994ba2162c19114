"""The real training process. Only the last test loads TensorFlow, and only there."""

import sys
import threading
import time
from concurrent.futures import CancelledError

import numpy as np
import psutil
import pytest

from blr_keras import data, processes
from blr_keras.cli import input_flags, train
from blr_keras.cli.main import parse
from blr_keras.errors import InputError
from blr_keras.pipeline.clean_up import CleanUp
from blr_keras.training import events
from blr_keras.training.request import Request
from blr_keras.viewer.painting.snapshot import Plane
from blr_keras.viewer.projects import export
from blr_keras.viewer.running import messages, process, worker
from tests.viewer import brief, fakes
from tests.viewer.fakes import OBJECT, finish


def test_previews_follow_the_slice_that_the_user_looks_at():
    sent, inbox = [], [messages.Watch("a", Plane(0, 1))]
    listener = worker.Listener(sent.append, lambda: inbox.pop() if inbox else None, None)
    for step in range(1, 31):
        if step == 25:
            inbox.append(messages.Watch("a", Plane(2, 7)))
        listener(events.PreviewOffered(lambda name, axis, index: np.array([axis, index])))
        listener(events.StepTaken("learning", step, 99, None))
    previews = {x.step: list(x.probabilities) for x in sent if isinstance(x, messages.Preview)}
    assert (min(previews), previews[20], previews[25]) == (20, [0, 1], [2, 7])
    inbox.append(CancelledError())
    with pytest.raises(CancelledError):
        listener(events.StepTaken("learning", 31, 99, None))


def hang(send):
    processes.take()
    send(messages.Progress("Hanging"))
    time.sleep(600)


def test_a_process_that_dies_or_ignores_cancel_is_replaced(monkeypatch):
    monkeypatch.setattr(worker, "serve", hang)
    monkeypatch.setattr(process, "_SECONDS_TO_STOP", 0.05)
    training, cancelled = process.TrainingProcess(), threading.Event()
    first = training.warm_up()
    with pytest.raises(InputError, match=r"Training was killed.*Its log is"):
        training.perform(messages.Ping(), cancelled, lambda _: first.close())
    first.log.unlink()
    with pytest.raises(CancelledError):
        training.perform(messages.Ping(), cancelled, lambda _: (cancelled.set(), training.cancel()))
    training.close()


@pytest.mark.skipif(sys.platform == "win32", reason="a venv's launcher is a process too")
def test_one_warm_process_previews_cancels_trains_and_applies(benches, tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "serve", brief.serve)
    monkeypatch.setattr(process, "_SECONDS_TO_STOP", 600)
    others = set(psutil.Process().children())
    bench = benches(fakes.write_stack(tmp_path / "a.tif"), process.TrainingProcess())
    warm, truth = set(psutil.Process().children()) - others, fakes.blobs()[1]
    image, bench.project.recipe = bench.image, "quick"
    image.drawing.accept(Plane(0, 2), OBJECT * truth[2])
    bench.add([fakes.write_stack(tmp_path / "b.tif", 1)])
    finish(bench)
    bench.select("a")
    bench.watch(Plane(0, 4))
    bench.runner.train()
    previewed = None
    while bench.activity.is_busy:
        previewed = image.masks.numbers.patch or previewed
        time.sleep(0.005)
        bench.poll()
    assert "Check z" in finish(bench) and previewed[0] == Plane(0, 4)
    for name, seed in (("a", 0), ("b", 1)):
        masks = bench.project.images[name].masks
        assert np.mean((masks.numbers[1:5] == OBJECT) == fakes.blobs(seed)[1][1:5]) > 0.95
    assert np.any(masks.uncertainty)

    bench.runner.train()
    while not (bench.project.path / "runs/0002/.blr-keras").exists():
        time.sleep(0.005)
    bench.cancel()
    assert finish(bench) == "Cancelled."

    (tmp_path / "more").mkdir()
    bench.add([fakes.write_stack(tmp_path / "more/c.tif", 1)])
    finish(bench)
    bench.runner.apply()
    finish(bench)
    np.testing.assert_array_equal(bench.image.masks.numbers, masks.numbers)
    bench.runner.apply_to_folder(tmp_path / "more", tmp_path / "masks", CleanUp())
    assert finish(bench).startswith("Masks for 1 of 1")
    written = data.open_volume(tmp_path / "masks/c.tif").read()[..., 0]
    np.testing.assert_array_equal(OBJECT * written, masks.numbers)
    assert len(warm) == 1 and set(psutil.Process().children()) - others == warm

    bench.export(tmp_path / "out", export.Options())
    finish(bench)
    parse(train.FLAGS, [f"--flagfile={tmp_path / 'out/run/train.flags'}"])
    (case,) = input_flags.open_all(train.FLAGS, Request())
    assert (train.FLAGS.recipe, train.FLAGS.steps, list(case.labels.slices)) == ("quick", 80, [2])
    np.testing.assert_array_equal(case.labels.slices[2], truth[2])
