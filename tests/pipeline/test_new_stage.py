"""The stage that contributing.md shows needs only its own file and one config."""

import re
import sys

import numpy as np
import tensorflow as tf
from scipy import special

import blr_keras as blr
from blr_keras import data
from blr_keras.pipeline import model_file, stages
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.model import Pipeline
from blr_keras.pipeline.prediction import Predictor
from tests import processes


def test_the_manuals_stage_is_saved_streamed_and_exported(tmp_path, monkeypatch):
    page = (processes.ROOT / "docs/contributing.md").read_text("utf-8")
    (code,) = re.findall(r"```py\n(def build.*?)```", page, re.DOTALL)
    imports = "import tensorflow as tf\nfrom blr_keras.pipeline.stages import Context, Stage\n"
    (tmp_path / "sharpen.py").write_text(imports + code)
    monkeypatch.setattr(stages, "__path__", [*stages.__path__, str(tmp_path)])
    monkeypatch.delitem(sys.modules, f"{stages.__name__}.sharpen", raising=False)
    network, x = blr.Segmenter(2, 2, levels=[0]), np.random.default_rng(0).random((2, 5, 6, 1))
    expected = special.softmax(2 * network(x[None])[0], axis=-1)
    configs = (stages.Config("sharpen", {"power": 2}),)
    Pipeline(Grid(), data.LabelMap((0, 1)), configs).wrap(network).save(tmp_path / "model.keras")
    model = model_file.load(tmp_path)
    found = Predictor(model)(data.array_source(x)).slices.to_array()
    served = tf.saved_model.load(str(blr.export(model, tmp_path / "served")))
    for each in (found, served.serve(np.float32(x[None]))["probabilities"][0]):
        np.testing.assert_allclose(each, expected, atol=1e-4)
