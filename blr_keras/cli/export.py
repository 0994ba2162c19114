"""Writes a trained model as the next version of a SavedModel, for TensorFlow Serving.

blr-keras export --model=runs/clip/model.keras --export_dir=serving/clip
"""

from blr_keras.cli import options
from blr_keras.pipeline import model_file
from blr_keras.runs import runtime

FLAGS, _define = options.new_flags()
_define.path("model", None, "The model.keras that train wrote.")
_define.path("export_dir", None, "The folder that holds the numbered versions.")
_define.enum("device", None, ["cpu", "gpu"], "Where it will be served, if not as on this machine.")


def main() -> None:
    options.require(FLAGS, "model", "export_dir")
    model_file.find(FLAGS.model)
    runtime.start_tensorflow(names_device=False)
    from blr_keras.pipeline.export import export

    print(export(model_file.load(FLAGS.model), FLAGS.export_dir, FLAGS.device))
