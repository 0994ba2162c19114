"""Export as a SavedModel, in TensorFlow Serving's layout."""

import os
from pathlib import Path

import tensorflow as tf

from blr_keras.errors import InputError
from blr_keras.files import atomic
from blr_keras.inference import views
from blr_keras.inference.prediction import coding_of
from blr_keras.layers.saving import FORMAT_VERSION
from blr_keras.models.segmenter import Segmenter
from blr_keras.ops import edges, graph, resample


def export(model: Segmenter, export_dir: str | os.PathLike[str]) -> Path:
    """Writes the model as the next numbered version in `export_dir`, and returns that folder.

    Its `serving_default` takes `volume`, float32 `(batch, *spatial, channels)` of any size and
    scale, and returns `labels`, in the ids of the training masks, and `probabilities`. Loading it
    needs only TensorFlow.
    """
    if not isinstance(model, Segmenter) or not model.built:
        raise InputError(
            "`export` takes a Segmenter that has been built or trained. For other models, use "
            f"Keras's own `model.export`. Received: {model}"
        )
    folder = Path(export_dir)
    if folder.is_file() or (folder / "saved_model.pb").exists():
        raise InputError(f"{folder} must be a folder of numbered versions. Choose another path.")
    ids, usage = coding_of(model).ids, model._usage

    def serve(volume: tf.Tensor) -> dict[str, tf.Tensor]:
        working = views.probabilities(model, model._prepare(volume))
        if usage.follows_edges:
            slices = resample.move_axis(volume, usage.slice_axis, 0)
            enlarged = graph.by_slice(edges.enlarge, working, slices)
            probabilities = resample.move_axis(enlarged, 0, usage.slice_axis)
        else:
            probabilities = model._restore(working, volume)
        labels = tf.gather(tf.constant(ids, tf.int32), tf.argmax(probabilities, axis=-1))
        return {"labels": labels, "probabilities": probabilities}

    module = tf.Module()
    module.weights = [weight.value for weight in model.weights]
    module.format_version = tf.Variable(FORMAT_VERSION, trainable=False)
    signature = [tf.TensorSpec(model._input_shape, tf.float32, "volume")]
    module.serve = tf.function(serve, signature, autograph=False)
    versions = [int(path.name) for path in folder.glob("*") if path.name.isdecimal()]
    target = folder / str(max(versions, default=0) + 1)
    with atomic(target) as draft:  # A server must never see half a version.
        tf.saved_model.save(module, str(draft), signatures=module.serve)
    return target
