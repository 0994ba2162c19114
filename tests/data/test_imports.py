from tests.data.samples import boxes, write_folder
from tests.data.test_memory import run_python

READ_AND_SCORE = """
import sys
from blr_keras import data, evaluation
from blr_keras.data.davis_files import DavisFiles
from blr_keras.errors import InputError

data.read_labels(sys.argv[1], data.open_volume(sys.argv[1]))
evaluation.evaluate(sys.argv[1], sys.argv[1])
try:
    DavisFiles(sys.argv[1])
except InputError:
    print(*sys.modules)
"""


def test_reading_scoring_and_refusing_import_no_heavy_library(tmp_path):
    modules = set(run_python(READ_AND_SCORE, write_folder(tmp_path, [boxes(1)])).split())
    heavy = {"tensorflow", "keras", "tensorflow_datasets", "matplotlib", "scipy", "av", "nibabel"}
    assert "numpy" in modules
    assert not modules & heavy
