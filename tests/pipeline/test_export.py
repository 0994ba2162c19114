import json

import numpy as np
import pytest
import tensorflow as tf
from scipy import special

import blr_keras as blr
from tests import processes

SERVE = """
import json, sys
sys.modules["blr_keras"] = None
import numpy as np, tensorflow as tf
from tensorflow.python.tools import saved_model_cli

loaded = tf.saved_model.load("serving/2")
serve = loaded.signatures["serving_default"]
results = [serve(volume=np.load(f"{name}.npy")) for name in "ab"]
print(json.dumps([{key: value.numpy().tolist() for key, value in r.items()} for r in results]))
sys.argv = "saved_model_cli run --dir serving/2 --tag_set serve --signature_def serving_default \
--inputs volume=a.npy --outdir cli".split()
saved_model_cli.main()
"""


def test_a_process_without_the_package_serves_new_sizes_and_so_does_saved_model_cli(tmp_path):
    model, rng = blr.Segmenter(3, 2, levels=[1, 2, 0]), np.random.default_rng(0)
    model(np.zeros((1, 4, 4, 4, 2)))
    assert [blr.export(model, tmp_path / "serving").name for _ in range(2)] == ["1", "2"]
    volumes = [rng.random(shape, np.float32) for shape in [(1, 1, 9, 6, 2), (2, 5, 3, 11, 2)]]
    for name, volume in zip("ab", volumes, strict=True):
        np.save(tmp_path / name, volume)
    output, errors = processes.python("-c", SERVE, cwd=tmp_path)
    assert "custom gradient" not in errors
    results = json.loads(output.splitlines()[0])
    for volume, result in zip(volumes, results, strict=True):
        expected = special.softmax(model(volume), axis=-1)
        np.testing.assert_allclose(result["probabilities"], expected, atol=1e-5)
        np.testing.assert_array_equal(result["labels"], expected.argmax(axis=-1))
    np.testing.assert_array_equal(np.load(tmp_path / "cli" / "labels.npy"), results[0]["labels"])


def test_keras_own_export_of_a_segmenter_takes_any_size(tmp_path):
    model = blr.Segmenter(2, 2, levels=[1, 0])
    model(np.zeros((1, 4, 4, 1)))
    model.export(tmp_path, verbose=False)
    x = np.random.default_rng(0).random((2, 5, 9, 1), np.float32)
    exported = tf.saved_model.load(str(tmp_path))
    np.testing.assert_allclose(exported.serve(x), model(x), atol=1e-5)


def test_an_unbuilt_model_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(ValueError, match="built or trained"):
        blr.export(blr.Segmenter(), tmp_path / "serving")
    assert not list(tmp_path.iterdir())
