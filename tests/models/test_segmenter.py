import keras
import numpy as np
import pytest
import tensorflow as tf

import blr_keras as blr
from blr_keras.models.architecture import Architecture, axes_by_spacing
from blr_keras.models.step_cost import StepCost

LOSS = {"from_logits": True, "ignore_class": 255}


@pytest.mark.parametrize(("rank", "kernels"), [(4, 63_228), (8, 126_204)])
def test_the_default_network_has_the_kernels_of_table_2(rank, kernels):
    model = blr.Segmenter(2, rank)
    model.build((1, 72, 240, 424, 3))
    assert sum(np.prod(block.kernel.shape[-2:]) for block in model.stack.blocks) == kernels
    plan = StepCost(Architecture(rank=rank, max_rank=rank), (72, 240, 424))
    assert (plan.weights(), plan.weights("full")) == (27 * kernels, 27 * 38_947_068)


def test_it_starts_as_the_papers_network_on_the_tiled_and_mirrored_input():
    model = blr.Segmenter(2, 2, levels=[0, 2, 0])
    x = np.random.default_rng(0).random((1, 5, 7, 3))
    logits = model(x)
    x = (x - x.mean((1, 2), keepdims=True)) / x.std((1, 2), keepdims=True)
    padded = np.pad(np.tile(x, 2), [(0, 0), (0, 3), (0, 1), (0, 0)], "symmetric")
    np.testing.assert_allclose(logits, model.stack(padded)[:, :5, :7, :2], atol=1e-5)


@pytest.mark.parametrize("shape", [(2, 9, 1), (1, 1, 1, 20), (1, 1, 5, 6, 3), (1, 3, 2, 9, 2)])
def test_any_size_channel_count_and_intensity_scale_gives_the_same_logits(shape):
    model = blr.Segmenter(7, 2, levels=[0, 2, 0])
    x = np.random.default_rng(0).integers(0, 256, shape).astype(np.uint8)
    assert model(x).shape == (*shape[:-1], 7)
    for other in (x.astype(np.uint16) * 16, x / 255, x - 1000.0):
        np.testing.assert_allclose(model(other), model(x), atol=1e-4)


@pytest.mark.slow
def test_stock_fit_learns_from_clips_of_many_sizes_without_a_trace_for_each():
    def clips():
        rng = np.random.default_rng(0)
        for size in range(4, 16):
            volume = rng.normal(size=(1, size, size + 1, 21 - size, 1))
            labels = (volume[..., 0] > 0).astype(np.int32)
            labels[:, 1:3] = 255
            yield volume, labels

    traces = []

    def loss(labels, logits):
        traces.append(isinstance(logits, tf.Tensor) and "one_step" in logits.graph.name)
        return keras.losses.SparseCategoricalCrossentropy(**LOSS)(labels, logits)

    signature = tf.TensorSpec([1, None, None, None, 1]), tf.TensorSpec([1, *[None] * 3], tf.int32)
    dataset = tf.data.Dataset.from_generator(clips, output_signature=signature).repeat()
    model = blr.Segmenter(2, 2, levels=[1, 0])
    model.compile(keras.optimizers.Adam(2e-2), loss)
    losses = model.fit(dataset, epochs=4, steps_per_epoch=12, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 2
    assert 1 <= sum(traces) <= 3


@pytest.mark.parametrize(
    ("spacing", "candidates", "expected"),
    [
        ((1, 1.2, 1), (0, 1, 2), [(0, 1, 2)] * 3),
        ((50, 4, 4), (0, 1, 2), [(1, 2)] * 3),
        ((1, 1, 2), (0, 1, 2), [(0, 1), (0, 1, 2), (0, 1, 2)]),
        ((1, 1, 5), (1, 2), [(1,), (1,), (1, 2)]),
    ],
)
def test_an_axis_with_coarse_voxels_waits_for_the_others(spacing, candidates, expected):
    assert list(axes_by_spacing(spacing, candidates, 3)) == expected


@pytest.mark.parametrize(("bands", "classes"), [(7, 2), (3, 7)])
def test_the_plan_has_room_for_chunks_only_beyond_the_states_width(bands, classes):
    def peak(bands, classes):
        plan = StepCost(Architecture(classes), (64, 128, 128), channels=bands)
        return plan.costs()["reversible"].expected_peak

    assert peak(1, 2) == peak(6, 6) < peak(bands, classes) == peak(200, 200)
