import numpy as np
import pytest

from blr_keras import Segmenter, data
from scripts.experiments.inflate import inflate
from scripts.experiments.scoring import baselines
from tests import processes, scenes, tiny

RUN = """
import runpy
from tests import tiny
tiny.RECIPES.update(tiny.TINY)
runpy.run_module("scripts.experiments.accuracy", run_name="__main__", alter_sys=True)
"""


@pytest.mark.slow
def test_itk_takes_a_disc_through_the_sizes_between():
    radii = np.hypot(*np.indices((41, 41)) - 20)
    labels = data.labels_from_arrays({1: radii < 6, 5: radii < 18}, (7, 41, 41))
    found = np.stack(list(baselines.contours(labels, 7)))[..., 1]
    np.testing.assert_allclose(
        np.sqrt(found.sum(axis=(1, 2)) / np.pi), [0, 6, 9, 12, 15, 18, 0], atol=1.2
    )


def test_propagated_labels_keep_up_with_a_pan_and_interpolated_ones_stay_behind():
    video, truth = scenes.panning()
    labels, seen = scenes.labels(truth, [0]), scenes.prepare(video)
    for along_flow, expected in ((True, 1), (False, 1 / 3)):
        *_, last = baselines.interpolation(labels, seen, along_flow)
        assert scenes.iou(last.argmax(-1), truth[-1]) == pytest.approx(expected, abs=0.07)


@pytest.mark.slow
def test_the_benchmark_scores_every_method_and_keeps_finished_runs(tmp_path):
    clip, _ = tiny.write_clip(tmp_path)
    flags = [clip, f"--truth={tmp_path / 'truth.npy'}", "--label_frames=1,4", "--size=native"]
    flags += ["--steps=60", f"--features={tiny.write_dinov2(tmp_path)}", f"--output_dir={tmp_path}"]
    flags += ["--methods=interpolation,propagated,forest,dinov2,unet,default,features,parts"]
    table, errors = processes.python("-c", RUN, *flags)
    rows = [line.split("|") for line in table.splitlines()[2:]]
    js = {cells[1].strip(): float(cells[3]) for cells in rows}
    assert errors.count("Running input") == 8 and max(js["interpolation"], js["propagated"]) < 0.9
    assert js["default, up to coarse"] > 0.8
    assert min(js["forest"], js["default"], js["default, cleaned up"], js["features"]) > 0.9
    assert js["whole"] == js["default, cleaned up"] and js["unrefined, no last phase"] > 0.8
    assert min(js["unet"], js["dinov2"]) > 0.3
    again, errors = processes.python("-c", RUN, *flags)
    assert again == table and "Running input" not in errors


def test_an_inflated_network_agrees_with_the_flat_one_on_a_still_clip():
    rng = np.random.default_rng(0)
    flat = Segmenter(rank=2, max_rank=3, levels=[0, 1, 2, 1, 0], kernel_size=(1, 3, 3), axes=(1, 2))
    flat.build((None, None, None, None, 3))
    flat.set_weights([rng.normal(0, 0.1, x.shape) for x in flat.weights])
    for block in flat.stack.blocks:  # The rows beyond the rank are zeros.
        in_use = np.arange(block.max_rank) < block.rank
        block.set_weights([weight * in_use for weight in block.get_weights()])
    still = rng.normal(size=(1, 1, 8, 12, 3)).astype(np.float32).repeat(8, axis=1)
    model = inflate(flat)
    assert model.architecture.total_stride() == (4, 4, 4) and model.stack.blocks[
        2
    ].kernel.shape == (
        3,
        3,
        3,
        384,
        3,
    )
    np.testing.assert_allclose(model(still), flat(still), atol=1e-5)
