import keras
import numpy as np
import pytest
import tensorflow as tf

import blr_keras as blr
from blr_keras.rank import change
from blr_keras.rank.adaptive_rank import Trend

X = np.random.default_rng(0).normal(size=(8, 16, 12)).astype("float32")


def compiled(rank=2, max_rank=8, optimizer=None, **options):
    blocks = [blr.SymmetricBLR(rank, max_rank=max_rank) for _ in range(2)]
    model = keras.Sequential([keras.Input((16, 12)), blr.LeapfrogStack(blocks, step_size=0.5)])
    model.compile(optimizer or keras.optimizers.Adam(3e-3), "mse", **options)
    return model, blocks[0]


def slots(model):
    return [v.numpy() for v in model.optimizer.variables if v.ndim == 3][:2]


def snapshots(model, layer, into):
    def take(*_):
        into.append((layer.kernel.numpy(), slots(model), model(X).numpy()))

    return keras.callbacks.LambdaCallback(on_epoch_begin=take)


@pytest.mark.parametrize("xla", [False, True])
@pytest.mark.slow
def test_growing_keeps_what_was_learnt_and_the_new_rows_learn(xla):
    model, layer = compiled(jit_compile=xla)
    before, after = [], []
    hooks = [
        snapshots(model, layer, before),
        blr.AdaptiveRank([2, 8]),
        snapshots(model, layer, after),
    ]
    history = model.fit(X, X / 2, batch_size=1, epochs=8, callbacks=hooks, verbose=0).history
    assert history["rank"] == [2] * 4 + [8] * 4
    (old, old_slots, old_output), (new, new_slots, new_output) = before[4], after[4]
    for a, b in zip([old, *old_slots], [new, *new_slots], strict=True):
        np.testing.assert_array_equal(a[..., :2], b[..., :2])
    assert not old[..., 2:].any() and not new_slots[0][..., 2:].any()
    assert new_slots[1][..., 2:].min() > 0
    assert 0 < np.linalg.norm(new_output - old_output) < 0.05 * np.linalg.norm(old_output - X)
    assert np.linalg.norm(layer.kernel[..., 2:]) > 2 * np.linalg.norm(new[..., 2:])
    fixed, _ = compiled()
    fixed_losses = fixed.fit(X, X / 2, batch_size=1, epochs=8, verbose=0).history["loss"]
    assert history["loss"][-1] < 0.95 * fixed_losses[-1]


@pytest.mark.slow
def test_shrinking_drops_weak_and_dead_rows_with_their_optimizer_state():
    model, layer = compiled(4, 4)
    model.fit(X, X / 2, verbose=0)
    layer.kernel.assign(layer.kernel * [0.01, 1, 2, 1])
    layer.bias.assign([0, 0, -100, 0])
    old, old_slots, old_output = layer.kernel.numpy(), slots(model), layer(X)
    after = []
    hooks = [blr.AdaptiveRank({0: 2}), snapshots(model, layer, after)]
    check = keras.callbacks.LambdaCallback(
        on_epoch_begin=lambda *_: np.testing.assert_allclose(layer(X), old_output, atol=1e-3)
    )
    model.fit(X, X / 2, callbacks=[*hooks, check], verbose=0)
    for a, b in zip([old, *old_slots], [after[0][0], *after[0][1]], strict=True):
        np.testing.assert_array_equal(b[..., :2], a[..., [1, 3]])
    assert layer.rank == 2 and not layer.kernel.numpy()[..., 2:].any()


def test_both_convolutions_get_only_the_active_rows():
    model, layer = compiled(8, 8)
    change.set_rank(model, 2)
    graph = tf.function(layer).get_concrete_function(X).graph
    calls = [op for op in graph.get_operations() if op.type == "PartitionedCall"]
    assert [op.inputs[1].shape[-1] for op in calls] == [2, 2]


def test_the_automatic_rank_grows_when_the_loss_stalls():
    model, _ = compiled(optimizer=keras.optimizers.SGD(0.0))
    history = model.fit(X, X, epochs=7, callbacks=[blr.AdaptiveRank(patience=1)], verbose=0).history
    assert history["rank"] == [2, 2, 4, 4, 8, 8, 8]


@pytest.mark.slow
def test_the_automatic_rank_shrinks_on_overfitting_and_does_not_return():
    model, _ = compiled(8)
    options = {"batch_size": 1, "callbacks": [blr.AdaptiveRank(patience=2)], "verbose": 0}
    ranks = model.fit(X, X / 2, epochs=8, validation_data=(X, 2 * X), **options).history["rank"]
    assert ranks[:5] == [8, 8, 8, 8, 4] and ranks == sorted(ranks, reverse=True)


def test_a_noisy_validation_loss_is_not_taken_for_overfitting():
    rng = np.random.default_rng(0)
    history = [[rng.normal(1, 0.04), 0.9 * 0.98**epoch] for epoch in range(30)]
    assert not any(Trend(validation_losses=history[:n]).overfits(3, 0.02) for n in range(31))
    rising = [[noisy * 1.02**epoch, loss] for epoch, (noisy, loss) in enumerate(history)]
    assert Trend(validation_losses=rising).overfits(3, 0.02)


@pytest.mark.slow
def test_the_rank_is_saved_and_loaded_into_a_model_that_has_already_run(tmp_path):
    def make():
        model = blr.Segmenter(2, 2, max_rank=4, levels=[1, 0])
        model.compile("adam", keras.losses.SparseCategoricalCrossentropy(from_logits=True))
        return model

    model, other = make(), make()
    model.fit(X, X[..., 0] > 0, epochs=2, callbacks=[blr.AdaptiveRank([2, 4])], verbose=0)
    assert [block.rank for block in model.stack.blocks] == [4, 6]
    model.save(tmp_path / "model.keras")
    model.save_weights(tmp_path / "model.weights.h5")
    other.predict(X, verbose=0)
    other.optimizer.build(other.trainable_variables)
    other.load_weights(tmp_path / "model.weights.h5")
    for twin in (other, keras.saving.load_model(tmp_path / "model.keras")):
        assert twin.rank == 4
        np.testing.assert_allclose(twin.predict(X, verbose=0), model(X), atol=1e-6)


def test_weights_restored_by_early_stopping_get_their_rank_back():
    model, layer = compiled(8, optimizer=keras.optimizers.SGD(0.0))
    stop = keras.callbacks.EarlyStopping("loss", patience=5, restore_best_weights=True)
    target = model(X).numpy()
    model.fit(X, target, epochs=2, callbacks=[stop, blr.AdaptiveRank([8, 2])], verbose=0)
    assert layer.rank == 8
    np.testing.assert_allclose(model.predict(X, verbose=0), target, atol=1e-5)


def test_a_schedule_beyond_the_largest_rank_is_refused_before_training():
    with pytest.raises(ValueError, match="max_rank=16"):
        compiled()[0].fit(X, X, callbacks=[blr.AdaptiveRank([2, 16])], verbose=0)


def test_a_layer_that_is_to_be_left_alone_stays_so_in_a_copy():
    layer = blr.SymmetricBLR(1, max_rank=2)
    layer.adaptive = False
    assert blr.SymmetricBLR.from_config(layer.get_config()).adaptive is False
