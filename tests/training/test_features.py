import sys

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image
from safetensors.numpy import save_file
from scipy import special
from sklearn.linear_model import LogisticRegression

import blr_keras as blr
from blr_keras.imaging.pretrained import vision_transformer
from blr_keras.imaging.pretrained.features import logits
from blr_keras.training import classifier
from blr_keras.training.request import Request
from blr_keras.training.sampling.arrays import read_slice
from scripts.experiments.trainers import make_trainer
from tests import scenes, tiny


def test_the_transformer_is_the_published_one():
    rng, weights = np.random.default_rng(0), tiny.dinov2(width=128)
    image = rng.random((28, 28, 3), np.float32)

    def dense(x, name):
        return x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    def norm(x, name):
        x = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-6)
        return x * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    pixels = ((image - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)).reshape(2, 14, 2, 14, 3)
    x = np.einsum("aibjc,wcij->abw", pixels, weights[vision_transformer.PATCH_KERNEL])
    x = x.reshape(4, 128) + weights["embeddings.patch_embeddings.projection.bias"]
    x = (
        np.vstack([weights["embeddings.cls_token"][0], x])
        + weights[vision_transformer.POSITIONS][0]
    )
    block, parts = "encoder.layer.0", ("query", "key", "value")
    y = norm(x, f"{block}.norm1")
    q, k, v = (dense(y, f"{block}.attention.attention.{p}").reshape(5, 2, 64) for p in parts)
    y = np.einsum("hij,jhd->ihd", special.softmax(np.einsum("ihd,jhd->hij", q, k) / 8, -1), v)
    y = dense(y.reshape(5, 128), f"{block}.attention.output.dense")
    x += weights[f"{block}.layer_scale1.lambda1"] * y
    y = dense(norm(x, f"{block}.norm2"), f"{block}.mlp.fc1")
    x += weights[f"{block}.layer_scale2.lambda1"] * dense(y * special.ndtr(y), f"{block}.mlp.fc2")
    found = vision_transformer.tokens(tf.constant(image), weights)
    np.testing.assert_allclose(found, norm(x, "layernorm")[1:].reshape(2, 2, 128), atol=1e-4)


def test_the_classifier_is_logistic_regression():
    rng = np.random.default_rng(0)
    tokens = rng.normal(size=(20, 15, 4)).astype(np.float32)
    classes = (tokens[..., :3] + rng.normal(size=(20, 15, 3))).argmax(-1)
    weights = classifier.fit_classifier([(tokens, np.eye(3, dtype=np.float32)[classes])])
    found = special.softmax(logits(tokens, weights, (20, 15)), -1).reshape(300, 3)
    theirs = LogisticRegression(C=1 / (2 * classifier._RIDGE * 300))
    theirs.fit(tokens.reshape(300, 4), classes.ravel())
    np.testing.assert_allclose(found, theirs.predict_proba(tokens.reshape(300, 4)), atol=1e-2)


@pytest.mark.slow
def test_in_training_a_slices_logits_know_nothing_of_its_own_labels(tmp_path):
    video, truth = tiny.clip()
    request, shown = Request(features=tiny.write_dinov2(tmp_path)), []
    for mask in (truth[1], truth[1, ::-1]):
        drawn = np.stack([truth[0], mask, *truth[2:]])
        trainer = make_trainer([scenes.case(video, drawn, [1, 4])], request)
        image = trainer.data.prepare(0, trainer.plan.coarse.near).image
        shown.append([read_slice(image, index) for index in range(6)])
    assert [np.allclose(*pair) for pair in zip(*shown, strict=True)] == [i == 1 for i in range(6)]


@pytest.mark.slow
def test_a_saved_model_and_its_export_take_raw_volumes_without_the_extra(
    tmp_path, command, monkeypatch
):
    flags = [*tiny.write_clip(tmp_path), "--size=10x14", "--steps=60"]
    run, folder = tmp_path / "run", tiny.write_dinov2(tmp_path)
    command("train", *flags, f"--features={folder}", f"--output_dir={run}")
    further = [*flags, f"--init_from={run}", f"--output_dir={tmp_path / 'further'}"]
    assert "trained with --features" in command("train", *further, status=1).err
    (tmp_path / "model.safetensors").unlink()
    monkeypatch.setitem(sys.modules, "safetensors", None)

    video, truth = tiny.clip()
    outputs = [f"--output={tmp_path / 'again'}", f"--probabilities={tmp_path / 'p.npy'}"]
    command("predict", f"--model={run}", flags[0], "--nofollow", *outputs)
    masks = np.stack([Image.open(path) for path in sorted((tmp_path / "again").iterdir())])
    assert np.mean(masks == truth) > 0.9
    version = blr.export(keras.saving.load_model(run / "model.keras"), tmp_path / "serving")
    serve = tf.saved_model.load(str(version)).signatures["serving_default"]
    served = serve(volume=tf.cast(video[None], tf.float32))
    np.testing.assert_array_equal(served["labels"][0], masks)
    expected = np.load(tmp_path / "p.npy")
    np.testing.assert_allclose(served["probabilities"][0], expected, atol=1e-3)
    assert serve(volume=tf.ones([2, 1, 31, 9, 3]))["labels"].shape == (2, 1, 31, 9)


@pytest.mark.usefixtures("tiny_recipes")
def test_segment_takes_features_for_a_grey_volume_labelled_on_its_last_axis(tmp_path):
    video, truth = (np.moveaxis(array, 0, 2) for array in tiny.clip())
    labels = {index: truth[..., index] == 3 for index in (1, 4)}
    folder = tiny.write_dinov2(tmp_path)
    masks = blr.segment(video[..., 0], labels, axis=2, steps=60, features=folder)
    assert np.mean(masks == (truth == 3)) > 0.95


def test_what_is_missing_is_named_with_the_way_to_get_it(tmp_path, command, monkeypatch):
    flags = ["train", *tiny.write_clip(tmp_path), f"--output_dir={tmp_path / 'run'}"]

    def refusal(features):
        return command(*flags, f"--features={features}", status=1).err

    def offline(*_):
        raise ConnectionError

    assert "huggingface.co/facebook/dinov2-small" in refusal(tmp_path)
    (tmp_path / "model.safetensors").write_text("<html>")
    assert "model.safetensors" in refusal(tmp_path)
    save_file({"weight": np.zeros(3)}, tmp_path / "model.safetensors")
    assert "does not hold" in refusal(tmp_path)
    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *_: None)
    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    assert "cannot be downloaded" in refusal("dinov2")
    monkeypatch.setitem(sys.modules, "safetensors", None)
    assert '"safetensors>=' in refusal("dinov2")
    assert not (tmp_path / "run").exists()
