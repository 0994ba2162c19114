"""Writes a trained model for other programs: as a SavedModel, or as a BioImage.IO package.

  blr-keras export --model=runs/clip --export_dir=serving/clip
  blr-keras export --model=runs/cells --export_dir=share --format=bioimageio --name=nuclei

A SavedModel is the next numbered version in the folder, as TensorFlow Serving expects.
"""

from blr_keras import data
from blr_keras.cli import options
from blr_keras.errors import InputError
from blr_keras.pipeline import model_file
from blr_keras.runs import runtime

FLAGS, _define = options.new_flags()
_define.path("model", None, "The model.keras that train wrote.")
_define.path("export_dir", None, "The folder for the numbered versions, or for the package.")
_define.enum("format", "saved_model", ["saved_model", "bioimageio"], "What to write.")
_define.enum("device", None, ["cpu", "gpu"], "Where it will be served, if not as on this machine.")
_define.string("name", "blr_keras_model", "The package's name.")
_define.list("authors", None, "The package's authors, if it is to name any.")
_define.string("license", None, "The package's licence, as an SPDX identifier such as CC-BY-4.0.")
_define.path("example", None, "An image of which the package is to hold a part, as its test input.")


def main() -> None:
    options.require(FLAGS, "model", "export_dir")
    is_package = FLAGS.format == "bioimageio"
    for name in ("device",) if is_package else ("name", "authors", "license", "example"):
        if FLAGS[name].present:
            raise InputError(f"--{name} is not for --format={FLAGS.format}. Leave one of them out.")
    model_file.find(FLAGS.model)
    example = data.open_volume(FLAGS.example) if FLAGS.example else None
    runtime.start_tensorflow(names_device=False)
    from blr_keras.pipeline import bioimageio_package, export

    model = model_file.load(FLAGS.model)
    if is_package:
        details = bioimageio_package.Details(
            FLAGS.name, FLAGS.authors or (), FLAGS.license, example
        )
        print(bioimageio_package.export(model, FLAGS.export_dir, details))
    else:
        print(export.export(model, FLAGS.export_dir, FLAGS.device))
