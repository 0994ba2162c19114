"""Sharing GPUs among TensorFlow, the teacher and Dask's workers. The GPUs here are stand-ins."""

import os
import shlex
import sys
import tempfile

import numpy as np
import pytest

from blr_keras.errors import InputError
from blr_keras.imaging.pretrained import tracking
from blr_keras.imaging.pretrained.weights import SAM2
from blr_keras.runs import runtime, scheduler
from tests import processes


@pytest.fixture
def chosen(monkeypatch, tmp_path):
    """TensorFlow lists two GPUs. This gives those that it is then told to keep to."""
    import tensorflow as tf

    chosen = []
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind=None: ["first", "second"])
    monkeypatch.setattr(tf.config, "set_visible_devices", lambda gpu, _: chosen.append(gpu))
    monkeypatch.setattr("blr_keras.pipeline.devices.announce", lambda: None)
    return chosen


@pytest.mark.parametrize(("visible", "expected"), [(None, "0101"), ("3,5", "3535")])
def test_the_workers_of_a_machine_and_their_teachers_take_its_gpus_in_turn(
    chosen, visible, expected
):
    def start():
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)
        os.environ.update({"CUDA_VISIBLE_DEVICES": visible} if visible else {})
        return scheduler._start_worker.__wrapped__(), os.environ["CUDA_VISIBLE_DEVICES"]

    workers = [start() for _ in range(3)]
    workers[1][0].release()  # It has died, and another takes its place.
    workers.append(start())
    assert chosen == ["first", "second"] * 2
    assert "".join(teachers for _, teachers in workers) == expected


def test_tensorflow_is_told_to_take_only_the_memory_that_it_needs(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    runtime.configure()
    assert os.environ["TF_FORCE_GPU_ALLOW_GROWTH"] == "true"


@pytest.mark.parametrize(("free", "device"), [(10**10, "cuda"), (10**8, "cpu"), (None, "cpu")])
def test_the_teacher_leaves_a_gpu_that_tensorflow_has_filled(monkeypatch, free, device):
    cuda = pytest.importorskip("torch").cuda
    from blr_keras.imaging.pretrained import sam2

    def measure():
        if free is None:
            raise RuntimeError("CUDA error: out of memory")
        return free, 10**10

    monkeypatch.setattr(cuda, "is_available", lambda: True)
    monkeypatch.setattr(cuda, "is_bf16_supported", lambda _: True)
    monkeypatch.setattr(cuda, "mem_get_info", measure)
    assert sam2._choose_device()[0] == device


@pytest.mark.slow
def test_the_teacher_resumes_in_another_precision_as_on_another_device(tmp_path, monkeypatch):
    torch = pytest.importorskip("torch")
    from blr_keras.imaging.pretrained import sam2
    from tests.pipeline.test_teacher import write_real_model

    weights, mask = write_real_model(tmp_path, side=256), np.pad(np.ones((16, 16), int), 8)
    image = np.uint8(mask[..., None] * [200, 40, 40])
    for index, dtype in ((1, torch.float32), (2, torch.bfloat16)):
        monkeypatch.setattr(sam2, "_choose_device", lambda dtype=dtype: ("cpu", dtype))
        tracker = sam2.Tracker(weights, objects=1)
        tracker.prompt(0, image, mask, is_whole=True)
        if index == 2:
            tracker.load(tmp_path / "memory.pt")
        found = tracker.track(index, image)[::2, ::2, 0] > 0
        tracker.save(tmp_path / "memory.pt")
    assert np.mean(found == mask) > 0.95


def test_two_cudnns_are_refused_with_an_install_that_keeps_them_apart(
    chosen, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("nvidia_cudnn_cu12", "nvidia_cudnn_cu13"):
        (tmp_path / f"{name}-9.dist-info").mkdir()
    with pytest.raises(InputError, match="overwritten") as refusal:
        runtime.start_tensorflow()
    words = shlex.split(str(refusal.value).partition("with: ")[2])
    assert words[words.index("--target") + 1] == os.path.join(sys.prefix, "teacher")  # noqa: PTH118


PROMPT = f"""
import sys
from {tracking.__name__} import _prompt
sys.prefix = sys.argv[1]
_prompt(None, {{}})
"""


def test_the_teacher_takes_its_libraries_from_their_own_folder_first(tmp_path, monkeypatch):
    (tmp_path / "teacher").mkdir()
    for name in SAM2.modules:
        (tmp_path / "teacher" / f"{name}.py").write_text("raise SystemExit('The own one.')")
    assert "The own one." in processes.python("-c", PROMPT, tmp_path, status=1)[1]
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert SAM2.list_missing_modules() == ["torch", "transformers"]
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    assert not SAM2.list_missing_modules()
