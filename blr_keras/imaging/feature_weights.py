"""Finding and reading DINOv2's published weights. Nothing here needs TensorFlow."""

from pathlib import Path

import numpy as np

from blr_keras.errors import InputError, optional_import, reading

DINOV2 = "dinov2"
_REPOSITORY, _FILE = "facebook/dinov2-small", "model.safetensors"
HINT = (
    f"Put {_FILE} from https://huggingface.co/{_REPOSITORY} in a folder, and give that folder as "
    "--features."
)


def find(features: str) -> Path:
    """The file of weights for `dinov2`, which is downloaded once, or for a folder."""
    optional_import("safetensors", "--features", "safetensors huggingface_hub")
    if features != DINOV2:
        if not (path := Path(features, _FILE)).is_file():
            raise InputError(
                f"--features takes {DINOV2} or a folder, but there is no {path}. {HINT}"
            )
        return path
    hub = optional_import("huggingface_hub", f"--features={DINOV2}")
    if isinstance(cached := hub.try_to_load_from_cache(_REPOSITORY, _FILE), str):
        return Path(cached)
    try:
        return Path(hub.hf_hub_download(_REPOSITORY, _FILE))
    except Exception as error:  # Its HTTP client's errors share no narrower base class.
        cause = type(error).__name__
        raise InputError(f"{_REPOSITORY} cannot be downloaded ({cause}). {HINT}") from error


def read(path: Path) -> dict[str, np.ndarray]:
    with reading(path):
        return optional_import("safetensors.numpy", "--features", "safetensors").load_file(path)
