"""Finding published weights, on the Hugging Face hub or in a folder. It needs no TensorFlow."""

import dataclasses
import importlib.machinery
import importlib.util
import sys
from pathlib import Path

import numpy as np

from blr_keras.errors import InputError, install_command, optional_import, reading

WEIGHTS_FILE = "model.safetensors"


@dataclasses.dataclass(frozen=True)
class PretrainedModel:
    """A model that a flag takes by its name, or as a folder that holds its files.

    Attributes:
        modules: The libraries that the model needs.
        extra: The extra that lists those libraries.
        has_own_process: Whether the model runs in a process of its own, which takes libraries from
            `library_folder` before any others.
    """

    flag: str
    name: str
    repository: str
    files: tuple[str, ...]
    modules: tuple[str, ...]
    extra: str
    has_own_process: bool = False

    @property
    def library_folder(self) -> Path:
        """Where to install libraries that must not share the environment with TensorFlow's.

        PyTorch's wheels for CUDA 13 and TensorFlow's for CUDA 12 put cuDNN at the same paths.
        """
        return Path(sys.prefix, self.extra)

    @property
    def install_command(self) -> str:
        """The command that installs the model's libraries."""
        target = ["--target", str(self.library_folder)] if self.has_own_process else []
        return install_command(*target, extra=self.extra)

    def list_missing_modules(self) -> list[str]:
        """Returns the libraries that are not installed. It imports none: PyTorch takes seconds."""
        own = [str(self.library_folder)] if self.has_own_process else []
        missing = (name for name in self.modules if not importlib.util.find_spec(name))
        return [name for name in missing if not importlib.machinery.PathFinder.find_spec(name, own)]

    @property
    def hint(self) -> str:
        """How to do without a download."""
        return (
            f"Put {' and '.join(self.files)} from https://huggingface.co/{self.repository} in a "
            f"folder, and give that folder as --{self.flag}."
        )

    def normalise(self, value: str | None) -> str | None:
        """Returns the flag's value as the model's name, an absolute path, or None."""
        if not value or value == self.name:
            return value or None
        return str(Path(value).expanduser().absolute())

    def find(self, value: str) -> Path:
        """Returns the folder with the files. For the model's name, they are downloaded once."""
        if missing := self.list_missing_modules():
            raise InputError(
                f"--{self.flag} needs {missing[0]}, which is not installed. "
                f"Install it with: {self.install_command}"
            )
        if value == self.name:
            *_, last = map(self._download, self.files)
            return last.parent
        for path in (Path(value, name) for name in self.files):
            if not path.is_file():
                raise InputError(
                    f"--{self.flag} takes {self.name} or a folder, but there is no {path}. "
                    f"{self.hint}"
                )
        return Path(value)

    def _download(self, name: str) -> Path:
        hub = optional_import("huggingface_hub", f"--{self.flag}={self.name}")
        if isinstance(cached := hub.try_to_load_from_cache(self.repository, name), str):
            return Path(cached)
        try:
            return Path(hub.hf_hub_download(self.repository, name))
        except Exception as error:  # Its HTTP client's errors share no narrower base class.
            cause = type(error).__name__
            raise InputError(
                f"{self.repository} cannot be downloaded ({cause}). {self.hint}"
            ) from error


DINOV2 = PretrainedModel(
    "features",
    "dinov2",
    "facebook/dinov2-small",
    (WEIGHTS_FILE,),
    ("safetensors",),
    "features",
)
SAM2 = PretrainedModel(
    "teacher",
    "sam2",
    "facebook/sam2.1-hiera-tiny",
    (WEIGHTS_FILE, "config.json"),
    ("torch", "transformers"),
    "teacher",
    has_own_process=True,
)


def read_safetensors(path: Path) -> dict[str, np.ndarray]:
    """Returns a file's arrays by name."""
    with reading(path):
        return optional_import("safetensors.numpy", "--features", extra="features").load_file(path)
