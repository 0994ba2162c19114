"""Opening a trained model for the commands."""

import json
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from blr_keras.data import LabelMap
from blr_keras.errors import InputError

if TYPE_CHECKING:
    from blr_keras.models.segmenter import Segmenter


def find(path: str | Path) -> Path:
    """Returns the `.keras` file at `path`, or in that run's folder. It needs no TensorFlow."""
    path = Path(path)
    path = path / "model.keras" if path.is_dir() else path
    if not path.exists():
        raise InputError(f"{path} does not exist. Give the model.keras that `train` wrote.")
    if path.suffix != ".keras" or not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not a whole .keras file. Give the one that `train` wrote.")
    return path


def takes_single_slices(path: str | Path) -> bool:
    """Whether the model's kernels lie within slices. This needs no TensorFlow."""
    try:
        return _read_config(path)["config"]["kernel_size"][0] == 1
    except (ValueError, TypeError, KeyError, zipfile.BadZipFile):  # `load` says what is wrong.
        return False


def read_label_map(path: str | Path) -> LabelMap:
    """Returns a model's label map, or if it holds none one of classes. This needs no TensorFlow."""
    try:
        return LabelMap.from_config(_read_config(path)["config"]["pipeline"]["label_map"])
    except (ValueError, TypeError, KeyError, zipfile.BadZipFile):  # `load` says what is wrong.
        return LabelMap((0, 1))


def load(path: str | Path) -> "Segmenter":
    """Loads a trained model, and turns what can go wrong into one message."""
    import keras

    from blr_keras.models.segmenter import Segmenter

    path = find(path)
    try:
        model = keras.saving.load_model(path, compile=False)
    except (ValueError, TypeError, KeyError, OSError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be loaded: {str(error).splitlines()[0]}") from error
    if not isinstance(model, Segmenter) or not model.built:
        raise InputError(f"{path} holds no trained Segmenter. Give the file that `train` wrote.")
    loss = (_read_config(path).get("compile_config") or {}).get("loss")
    if isinstance(loss, dict) and loss.get("class_name") == "DiceCrossEntropy":
        model.compile(loss=keras.losses.get(loss))  # It says whether the classes may overlap.
    return model


def _read_config(path: str | Path) -> dict[str, Any]:
    with zipfile.ZipFile(find(path)) as archive:
        return json.loads(archive.read("config.json"))
