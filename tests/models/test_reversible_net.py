import keras
import numpy as np
import pytest

import blr_keras as blr

RNG = np.random.default_rng(0)


def without_forces(model, x):
    model.build(x.shape)
    model.stack.set_weights([0 * weight for weight in model.stack.get_weights()])
    return model(x).numpy()


def reloaded(model, folder):
    model.save(folder / "model.keras")
    return keras.saving.load_model(folder / "model.keras")


@pytest.mark.parametrize("transform", ["haar", "checkerboard"])
def test_its_ends_start_as_the_mean_of_what_each_output_voxel_covers(transform):
    x = 100 * RNG.random((2, 5, 6, 7, 2), np.float32)
    model = blr.ReversibleNet(2, 1, levels=[0, 1], collapse_axes=[0], transform=transform)
    padded = np.pad(x, [(0, 0), (0, 1), (0, 0), (0, 1), (0, 0)], "symmetric")
    expected = padded.reshape(2, 6, 3, 2, 4, 2, 2).mean((1, 3, 5))
    np.testing.assert_allclose(without_forces(model, x), expected, rtol=1e-5)
    assert model.compute_output_shape(x.shape) == expected.shape


def test_upscaling_starts_by_repeating_and_gives_each_output_voxel_weights_of_its_own():
    x = RNG.random((1, 3, 5, 2), np.float32)
    model = blr.ReversibleNet(2, 1, levels=[1, 0], upscale=(2, 3))
    repeated = x.repeat(2, 1).repeat(3, 2)
    np.testing.assert_allclose(without_forces(model, x), repeated, atol=1e-6)
    model.head.bias.assign(np.arange(12.0))
    offsets = np.tile(np.arange(12.0).reshape(2, 3, 2), (3, 5, 1))
    np.testing.assert_allclose(model(x), repeated + offsets, atol=1e-5)


def test_the_activation_step_size_and_regularizer_reach_the_blocks_and_are_saved(tmp_path):
    options = {"activation": keras.layers.LeakyReLU(0.5), "kernel_regularizer": "l1"}
    model, x = (
        blr.Segmenter(2, 2, levels=[0], width=2, step_size=0.5, **options),
        RNG.random((1, 9, 2)),
    )
    model(x)
    block = blr.SymmetricBLR(2, activation=lambda x: keras.ops.maximum(x, x / 2))
    block.build(x.shape)
    block.set_weights(model.stack.get_weights())
    z = (x - x.mean(1)) / x.std(1)
    for each in (model, reloaded(model, tmp_path)):
        np.testing.assert_allclose(each(x), z + 0.25 * block(z).numpy(), atol=1e-5)
        assert float(sum(each.losses)) == pytest.approx(0.01 * np.abs(block.kernel).sum(), 1e-5)


def test_blocks_of_the_users_own_are_saved_tied_and_frozen_as_they_were(tmp_path):
    twice = keras.Sequential([keras.layers.Dense(3, trainable=False), keras.layers.Dense(6)])
    blocks = [twice, blr.blocks.SqueezeExpand(2), twice]
    model, x = blr.ReversibleNet(blocks=blocks, levels=[0, 1, 0]), RNG.random((1, 7, 1))
    expected, loaded = model(x), reloaded(model, tmp_path)
    np.testing.assert_array_equal(loaded(x), expected)
    assert loaded.stack.blocks[0] is loaded.stack.blocks[2]
    assert [layer.trainable for layer in loaded.stack.blocks[0].layers] == [False, True]


@pytest.mark.filterwarnings("error:Skipping variable loading")
@pytest.mark.parametrize("frozen", ["stack", "lift and a block"])
def test_frozen_parts_stay_frozen_and_adam_keeps_its_state(frozen, tmp_path):
    model, x = blr.Segmenter(2, 1, levels=[0, 0], width=2), RNG.random((1, 9, 2))
    for part in [model.stack] if frozen == "stack" else [model.lift, model.stack.blocks[1]]:
        part.trainable = False
    model.compile("adam", "mse", run_eagerly=True)
    model.train_on_batch(x, x)
    loaded = reloaded(model, tmp_path)
    assert [w.trainable for w in loaded.weights] == [w.trainable for w in model.weights]
    assert len(loaded.trainable_weights) == 4
    for ours, theirs in zip(loaded.optimizer.variables, model.optimizer.variables, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("options", [{}, {"padding_value": 0}], ids=str)
def test_padding_changes_no_logit_beyond_the_networks_reach(options):
    clip = 100 + 20 * RNG.random((1, 12, 10, 2))
    clip[..., 1], clip[0, 3, 4] = 7, (0, 7)  # A constant channel, and a zero that is no padding.
    padded = np.pad(clip, [(0, 0), (0, 12), (2, 3), (0, 0)])
    model = blr.Segmenter(2, 2, levels=[0], **options)
    plain = blr.Segmenter(2, 2, levels=[0], padding_value=None)
    plain(clip), model(clip)
    plain.set_weights(model.get_weights())
    expected, inner = plain(clip)[:, :10, 2:8], np.s_[:, :10, 4:10]
    np.testing.assert_allclose(model(padded)[inner], expected, atol=1e-4)
    assert np.abs(plain(padded)[inner] - expected).max() > 1
    assert np.isfinite(model(0 * padded)).all()


def test_by_default_an_object_on_a_background_of_zeros_stays_visible():
    square = np.pad(np.full((1, 3, 3, 1), 200.0), [(0, 0), (2, 2), (2, 2), (0, 0)])
    found = without_forces(blr.Segmenter(1, 1, levels=[0]), square)
    np.testing.assert_allclose(found, np.where(square, 0, -4), atol=1e-6)


@pytest.mark.parametrize("padding_value", [None, "auto"])
def test_loaded_weights_keep_the_standardisation_that_they_had(padding_value, tmp_path):
    x = np.pad(1 + RNG.random((1, 5, 1)), [(0, 0), (0, 4), (0, 0)])
    saved = blr.Segmenter(2, 1, levels=[0], padding_value=padding_value)
    loaded = blr.Segmenter(2, 1, levels=[0])
    expected, _ = saved(x), loaded(x)
    saved.save_weights(tmp_path / "model.weights.h5")
    loaded.load_weights(tmp_path / "model.weights.h5")
    np.testing.assert_array_equal(loaded(x), expected)


@pytest.mark.filterwarnings("ignore:A total of")
@pytest.mark.parametrize("block", ["blr", "standard"])
def test_fine_tuning_for_more_classes_loads_the_stack_or_names_the_width(block, tmp_path):
    def build(classes, **options):
        model = blr.Segmenter(classes, 2, levels=[0], block=block, **options)
        model.build((None, None, 1))
        return model

    old, narrow, wide = build(3), build(14, width=6), build(14)
    old.save(tmp_path / "old.keras")
    narrow.load_weights(tmp_path / "old.keras", skip_mismatch=True)
    np.testing.assert_array_equal(narrow.stack.weights[0], old.stack.weights[0])
    before = wide.stack.get_weights()[0]
    with pytest.raises(ValueError, match=r"stay untrained.*width=14"):
        wide.load_weights(tmp_path / "old.keras", skip_mismatch=True)
    np.testing.assert_array_equal(wide.stack.weights[0], before)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (blr.ReversibleNet, {"collapse_axes": [2]}, "from 0 to 1"),
        (blr.ReversibleNet, {"collapse_axes": [0], "upscale": (2, 2)}, "output's 1 spatial"),
        (blr.ReversibleNet, {"upscale": 1.5}, "`upscale` takes integers"),
        (blr.ReversibleNet, {"padding_value": 0}, "standardize=True"),
        (blr.ReversibleNet, {"blocks": "squeeze"}, "`block` a name"),
        (blr.ReversibleNet, {"blocks": [keras.layers.Identity()], "rank": 2}, "be ignored"),
        (blr.Segmenter, {"upscale": 2}, "Use ReversibleNet"),
        (blr.Segmenter, {"levels": [0, 1]}, "must end at 0"),
    ],
)
def test_arguments_that_cannot_work_are_refused(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(**{"levels": [0], **options}).build((1, 4, 4, 1))
