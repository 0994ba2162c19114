"""Export as a SavedModel, in TensorFlow Serving's layout."""

import os
from pathlib import Path

import tensorflow as tf

from blr_keras.errors import InputError
from blr_keras.files import atomic
from blr_keras.layers.saving import FORMAT_VERSION
from blr_keras.models.segmenter import Segmenter
from blr_keras.ops import graph
from blr_keras.pipeline import scene, stages
from blr_keras.pipeline.saved import SavedPipeline


def export(model: Segmenter, export_dir: str | os.PathLike[str], device: str | None = None) -> Path:
    """Writes the model as the next numbered version in `export_dir`, and returns that folder.

    Its `serving_default` takes `volume`, float32 `(batch, *spatial, channels)` of any size and
    scale, and returns `labels`, in the ids of the training masks, and `probabilities`. Loading it
    needs only TensorFlow.

    `device` is where it will be served, "cpu" or "gpu": its convolutions are arranged for that. It
    defaults to what this machine has.
    """
    if not isinstance(model, Segmenter) or not model.built:
        raise InputError(
            "`export` takes a Segmenter that has been built or trained. For other models, use "
            f"Keras's own `model.export`. Received: {model}"
        )
    folder = Path(export_dir)
    if folder.is_file() or (folder / "saved_model.pb").exists():
        raise InputError(f"{folder} must be a folder of numbered versions. Choose another path.")
    saved = SavedPipeline.of(model)
    ids = saved.label_map.ids
    by_name = stages.StageBuilder(model).build() if model.pipeline else {}

    def serve(volume: tf.Tensor) -> dict[str, tf.Tensor]:
        if by_name:
            prepared = scene.from_tensor(volume, saved.grid).with_features(saved.features)
            probabilities = stages.run(by_name, prepared).whole()
        else:  # A network alone, which may have fewer than three spatial axes.
            with graph.forward_only():
                probabilities = tf.nn.softmax(model(volume))
        labels = tf.gather(tf.constant(ids, tf.int32), tf.argmax(probabilities, axis=-1))
        return {"labels": labels, "probabilities": probabilities}

    shape = [None] * (model.input_spec.ndim - 1) + [model.input_spec.axes[-1]]
    module = tf.Module()
    module.serve = tf.function(serve, [tf.TensorSpec(shape, tf.float32, "volume")], autograph=False)
    module.format_version = tf.Variable(FORMAT_VERSION, trainable=False)
    versions = [int(path.name) for path in folder.glob("*") if path.name.isdecimal()]
    target = folder / str(max(versions, default=0) + 1)
    with graph.made_for(device):  # Saving traces the function again.
        module.weights = list(module.serve.get_concrete_function().variables)
        with atomic(target) as draft:  # A server must never see half a version.
            tf.saved_model.save(module, str(draft), signatures=module.serve)
    return target
