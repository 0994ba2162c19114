"""`predict` in tiles, here and on a Dask cluster, and what `train` prepares of a long input."""

import contextlib
import re
import shlex
import shutil
import types
from types import SimpleNamespace

import numpy as np
import pytest
import zarr

import blr_keras as blr
from blr_keras import data
from blr_keras.data import disk_cache
from blr_keras.distribute import tiles
from blr_keras.imaging.resample import resize_array
from blr_keras.pipeline import prepared_input, windows
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.model import Pipeline
from blr_keras.pipeline.slices import Stream
from blr_keras.runs import scheduler
from blr_keras.training import preparation
from blr_keras.training.case import Case
from blr_keras.training.recipe import Near
from tests import processes, tiny


@pytest.fixture
def predicting(tmp_path, command, monkeypatch):
    """Gives a function that predicts a Zarr in tiles, and the probabilities of the whole."""
    network = blr.Segmenter(2, 2, levels=[1, 0], width=2, standardize=False)
    network.build((None, None, None, None, 1))
    saved = Pipeline(Grid(downsampling=(1, 1, 1)), data.LabelMap((0, 1)), augmentations=2)
    saved.wrap(network).save(tmp_path / "model.keras")
    x = np.random.default_rng(0).normal(size=(210, 70, 6)) + np.arange(210)[:, None, None] / 50
    zarr.create_array(tmp_path / "x.zarr", data=np.float32(x), chunks=(16, 16, 16))

    def predict(name, *flags, status=0):
        paths = [f"--model={tmp_path / 'model.keras'}", f"--input={tmp_path / 'x.zarr'}"]
        paths += [f"--output={tmp_path / name}.zarr", f"--probabilities={tmp_path / name}.npy"]
        return command("predict", *paths, *flags, status=status).err

    assert "tiles" not in predict("whole")
    monkeypatch.setattr(tiles, "USUAL_TILE_VALUES", 1000)
    return predict, np.load(tmp_path / "whole.npy")


def test_an_interrupted_prediction_does_only_the_missing_tiles(tmp_path, predicting, monkeypatch):
    (predict, whole), real, done = predicting, windows.predict_tile, []

    def stop_after_two(coarse, tile, values):
        done.append(tile)
        if len(done) == 3:
            raise KeyboardInterrupt
        return real(coarse, tile, values)

    monkeypatch.setattr(windows, "predict_tile", stop_after_two)
    predict("tiled", status=130)
    count = int(re.search(r"in (\d+) tiles .* 2 are done already", predict("tiled"))[1])
    assert len(done) == count + 1 > 4
    np.testing.assert_allclose(np.load(tmp_path / "tiled.npy"), whole, atol=2e-3)
    masks, is_clear = zarr.open(tmp_path / "tiled.zarr")[:], abs(whole[..., 1] - 0.5) > 2e-3
    np.testing.assert_array_equal(masks[is_clear], whole.argmax(-1)[is_clear])
    assert not list((tmp_path / ".blr-keras").rglob("*.npy"))


@contextlib.contextmanager
def dask_cluster(count, *flags):
    """Yields the address of a scheduler on loopback, and workers that the manual's command starts.

    Args:
        count: Number of workers.
        *flags: Flags to add to that command.
    """
    from distributed import LocalCluster

    manual = (processes.ROOT / "docs/large-inputs.md").read_text("utf-8")
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        address = cluster.scheduler_address
        line = re.search("^dask worker .*", manual, re.MULTILINE)[0]
        worker = shlex.split(line.replace("tcp://HOST:8786", address), comments=True)
        with processes.running([{}] * count, "-m", *worker, *flags) as workers:
            cluster.wait_for_workers(count, timeout=120)
            limits = [each.memory_limit for each in cluster.scheduler.workers.values()]
            assert flags or not any(limits)  # The default would depend on this machine's cores.
            yield address, workers


@pytest.mark.slow
def test_a_cluster_takes_tiles_and_cases_and_survives_a_lost_worker(
    tmp_path, predicting, command, monkeypatch
):
    (predict, whole), get_result = predicting, scheduler.Scheduler._get_result
    with dask_cluster(2) as (address, workers):

        def get_and_kill(self, future):
            workers[0].kill()
            return get_result(self, future)

        def fail_without_workers(*message):  # The command would wait for a new one forever.
            pytest.fail(f"The other worker ended too: {workers[1].communicate(timeout=30)[1]}")

        monkeypatch.setattr(scheduler, "absl_logging", SimpleNamespace(info=fail_without_workers))
        monkeypatch.setattr(scheduler.Scheduler, "_get_result", get_and_kill)
        monkeypatch.setattr(windows, "predict_tile", None)  # Not in this process.
        predict("remote", f"--scheduler={address}")
        np.testing.assert_allclose(np.load(tmp_path / "remote.npy"), whole, atol=2e-3)

        (tmp_path / "set").mkdir()
        for name in "ab":
            shutil.copytree(tmp_path / "x.zarr", tmp_path / "set" / f"{name}.zarr")
        np.save(tmp_path / "set" / "bad.npy", np.full((5, 6, 7), np.nan))
        flags = [f"--model={tmp_path / 'model.keras'}", f"--input={tmp_path / 'set'}"]
        flags += [f"--output={tmp_path / 'out'}", f"--scheduler={address}"]
        flags += [f"--objects={tmp_path / 'objects.csv'}"]
        assert "Skipping bad" in command("predict", *flags, status=1).err
        np.testing.assert_array_equal(zarr.open(tmp_path / "out" / "b.zarr"), whole.argmax(-1))
        table = (tmp_path / "objects.csv").read_text("utf-8")
        assert table.count("\na.zarr,") == table.count("\nb.zarr,") > 0
        assert "2 of them were there" in command("predict", *flags, status=1).out
        assert (tmp_path / "objects.csv").read_text("utf-8") == table

        # A worker with a disk of its own has the output folder, but nothing that is put there here.
        @contextlib.contextmanager
        def mark_elsewhere(folder, real=scheduler._marking):
            with real(tmp_path / "other disk") as mark:
                yield folder / mark.name

        monkeypatch.setattr(scheduler, "_marking", mark_elsewhere)
        output = command("predict", *flags, f"--output={tmp_path / 'local'}", status=1)
        assert f"does not share {tmp_path / 'local'}" in output.err and not output.out
        assert not list(tmp_path.glob("local/*")) and not list(tmp_path.glob("out/.shared*"))


@pytest.mark.slow
def test_a_worker_that_dask_has_paused_stops_the_command(predicting, monkeypatch):
    monkeypatch.setattr(scheduler, "_POLL_SECONDS", 0.2)
    with dask_cluster(1, "--memory-limit=50MB", "--no-nanny") as (address, _):
        errors = predicting[0]("remote", f"--scheduler={address}", status=1)
    assert "has paused a worker" in errors and "--memory-limit 0" in errors


def test_a_scheduler_that_ends_while_no_worker_is_there_is_named(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(scheduler, "_POLL_SECONDS", 0.05)
    monkeypatch.setattr(scheduler, "_CONNECT_SECONDS", 3)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        monkeypatch.setattr(scheduler.absl_logging, "info", lambda *_: cluster.close())
        connection = scheduler.connect(cluster.scheduler_address)
        with pytest.raises(ValueError, match="is gone"), connection as connected:
            list(connected.map(abs, [("key", (-1,))]))


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, command, monkeypatch):
    monkeypatch.setattr(scheduler, "_CONNECT_SECONDS", 0.2)
    flags = ["--model=m", "--input=i", "--output=o"]
    flags += [f"--scheduler=tcp://127.0.0.1:{processes.free_port()}"]
    assert "No Dask scheduler answers" in command("predict", *flags, status=1).err


@pytest.mark.parametrize("seed", range(12))
def test_a_stream_is_reoriented_and_resampled_as_an_array_is(seed, monkeypatch):
    monkeypatch.setattr("blr_keras.pipeline.slices._BLOCK_BYTES", 500)
    monkeypatch.setattr("blr_keras.imaging.resample._FRAMES_AT_ONCE", 4)
    rng = np.random.default_rng(seed)
    x, depth = np.float32(rng.normal(size=(*rng.integers(1, 12, 3), 2))), int(rng.integers(1, 20))
    order, flips = rng.permutation(3).tolist(), tuple(np.flatnonzero(rng.random(3) < 0.5).tolist())
    found = Stream.of(x).reoriented(order, flips).to_array()
    np.testing.assert_array_equal(found, np.flip(x, flips).transpose(*order, 3))
    found = Stream.of(x).resized_in_depth(depth).to_array()
    np.testing.assert_allclose(found, resize_array(x, [depth]), atol=1e-5)


def test_a_long_disk_cache_is_packed_and_keeps_small_differences_of_large_values(monkeypatch):
    monkeypatch.setattr(disk_cache, "UNPACKED_BYTES", 0)
    noise = np.random.default_rng(0).normal(size=(9, 30, 20, 3))
    values, masks = np.float32(noise * [1, 5, 0] + [0, 70_000, 7]), np.uint8(noise[..., 0] > 2.5)
    for array, share, tolerance in ((values, 0.6, 0.01), (masks, 0.3, 0)):
        packed = disk_cache.DiskCache(array, dtype=None)
        assert packed._file.tell() < share * array.nbytes
        np.testing.assert_allclose(packed[:], array, atol=tolerance, rtol=0)
        np.testing.assert_allclose(packed[2:5, 7:9, 3:], array[2:5, 7:9, 3:], atol=tolerance)


def test_of_a_long_input_only_a_sample_is_prepared_until_the_rest_is_needed(monkeypatch):
    video, truth = tiny.clip((6, 14, 18))
    source, read = data.array_source(np.tile(video, (100, 1, 1, 1))), set()
    frames = source.frames

    def note_frames(start=0):
        for index, frame in enumerate(frames(start), start):
            read.add(index)
            yield frame

    case = Case("clip", source, data.labels_from_arrays({301: truth[1]}, source.shape))
    expected = preparation.TrainingData([case], Grid(size=(7, 9))).prepare(0, Near.LABELLED_SLICES)
    monkeypatch.setattr(source, "frames", note_frames)
    monkeypatch.setattr(prepared_input, "LONG_INPUT_VALUES", 0)
    lazy = preparation.TrainingData([case], Grid(size=(7, 9)))
    image, box = lazy.prepare(0, Near.LABELLED_SLICES).image, np.s_[299:303, 1:6, 2:8]
    np.testing.assert_allclose(image[box], expected.image[box], atol=0.05)
    assert len(read) < 70 and not lazy.inputs
    lazy.keep_input(0)
    np.testing.assert_array_equal(image[:9, :, :], expected.image[:9, :, :])


def test_a_long_clip_is_refused_for_the_temporary_disk_and_not_for_memory(
    tmp_path, command, monkeypatch
):
    shape = (18_000, 1080, 1920)
    zarr.create_array(tmp_path / "clip.zarr", shape=shape, chunks=(1, *shape[1:]), dtype="uint8")
    (tmp_path / "masks").mkdir()
    tiny.Image.fromarray(np.uint8(np.tri(*shape[1:]))).save(tmp_path / "masks" / "00007.png")
    flags = ["check", f"--input={tmp_path / 'clip.zarr'}", f"--labels={tmp_path / 'masks'}"]
    monkeypatch.setattr("blr_keras.data.memory.available_memory", lambda: 10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=10**11))
    command(*flags)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=10**9))
    assert "Set TMPDIR" in command(*flags, status=1).err
