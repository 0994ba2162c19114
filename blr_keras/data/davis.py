"""DAVIS 2016 and 2017 at 480p for TensorFlow Datasets. Importing this registers `blr_davis`."""

import contextlib
import dataclasses
import functools
import io
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from PIL import Image

from blr_keras.data.davis_files import FRAMES, MASKS, DavisFiles
from blr_keras.data.formats.image_file import Picture
from blr_keras.data.formats.image_sequence import ImageSource
from blr_keras.data.formats.registry import check_max_frames
from blr_keras.data.formats.source import Source
from blr_keras.data.labels.cleaning import clean
from blr_keras.data.labels.placement import MaskFiles, MaskSet
from blr_keras.errors import optional_import
from blr_keras.files import PathLike

__all__ = ["BlrDavis", "load_sequence"]

optional_import(
    "tensorflow_datasets", "Reading DAVIS", "tensorflow-datasets", "importlib_resources"
)
import tensorflow_datasets.public_api as tfds  # noqa: E402

_CITATION = """\
@inproceedings{perazzi2016davis,
  author = {Perazzi, F. and Pont-Tuset, J. and McWilliams, B. and Van Gool, L. and Gross, M.
            and Sorkine-Hornung, A.},
  title = {A Benchmark Dataset and Evaluation Methodology for Video Object Segmentation},
  booktitle = {CVPR},
  year = {2016}
}
@article{ponttuset2017davis,
  author = {Pont-Tuset, J. and Perazzi, F. and Caelles, S. and Arbelaez, P.
            and Sorkine-Hornung, A. and Van Gool, L.},
  title = {The 2017 {DAVIS} Challenge on Video Object Segmentation},
  journal = {arXiv:1704.00675},
  year = {2017}
}"""


@dataclasses.dataclass
class DavisConfig(tfds.core.BuilderConfig):
    """An edition of DAVIS, and the address of its official archive."""

    year: str = ""
    url: str = ""


class BlrDavis(tfds.core.GeneratorBasedBuilder):
    """Whole sequences: `name`, `frame_names`, `frames` (T, H, W, 3) and `masks` (T, H, W, 1).

    In the masks 0 is the background, objects count from 1, and 255 is void.

    Args:
        source: The archive as a zip or an unpacked folder. Without it, it is downloaded.
        sequence: With `source`, prepare only this sequence, as the split "train".
    """

    VERSION = tfds.core.Version("1.0.0")
    RELEASE_NOTES: ClassVar = {"1.0.0": "The 480p sequences of 2016 and 2017."}
    BUILDER_CONFIGS: ClassVar = [
        DavisConfig(
            name="2016",
            description="One object a sequence.",
            year="2016",
            url="https://graphics.ethz.ch/Downloads/Data/Davis/DAVIS-data.zip",
        ),
        DavisConfig(
            name="2017",
            description="Several objects a sequence.",
            year="2017",
            url="https://data.vision.ee.ethz.ch/csergi/share/davis/DAVIS-2017-trainval-480p.zip",
        ),
    ]

    def __init__(
        self,
        *,
        source: PathLike | None = None,
        sequence: str | None = None,
        config: str | DavisConfig | None = None,
        **kwargs: Any,
    ) -> None:
        self._files = None if source is None else DavisFiles(source)
        self._sequence = sequence
        self._arguments = {"source": source, "sequence": sequence, "config": config, **kwargs}
        if self._files is not None:
            if sequence is not None:
                self._files.require(sequence)
            # tfds reuses whatever it prepared under a config's name, so the name says what from.
            edition = config or self._files.year
            known = self.builder_configs[edition] if isinstance(edition, str) else edition
            name = f"{known.name}_{self._files.fingerprint(sequence)}"
            config = dataclasses.replace(known, name=name)
        elif sequence is not None:
            raise ValueError("sequence needs source. Without it, filter the dataset by name.")
        super().__init__(config=config, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles all arguments. tfds would keep only those that every builder has."""
        return functools.partial(type(self), **self._arguments), ()

    def download_and_prepare(self, *, download_config: Any = None, **kwargs: Any) -> None:
        """Prepares the data, without looking for a copy in the tfds bucket, which has none."""
        config = download_config or tfds.download.DownloadConfig()
        config = dataclasses.replace(config, try_download_gcs=False)
        super().download_and_prepare(download_config=config, **kwargs)

    def _info(self) -> tfds.core.DatasetInfo:
        def pictures(channels: int) -> tfds.features.Sequence:
            return tfds.features.Sequence(tfds.features.Image(shape=(None, None, channels)))

        features = {
            "name": tfds.features.Text(),
            "frame_names": tfds.features.Sequence(tfds.features.Text()),
            "frames": pictures(3),
            "masks": pictures(1),
        }
        return _LocalInfo(
            builder=self,
            description="Densely annotated video segmentation (DAVIS), a sequence an example.",
            features=tfds.features.FeaturesDict(features),
            supervised_keys=("frames", "masks"),
            homepage="https://davischallenge.org/",
            citation=_CITATION,
        )

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        files = self._files or DavisFiles(dl_manager.download(self.builder_config.url))
        year = self.builder_config.year
        splits = {"train": [self._sequence]} if self._sequence else files.splits(year)
        return {split: self._generate_examples(files, names) for split, names in splits.items()}

    def _generate_examples(
        self, files: DavisFiles, names: list[str]
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        with files.reader() as read:
            for name in names:
                members = files.sequences[name]
                frames = [read(member) for member in members]
                masks = [read(files.mask_of(member)) for member in members]
                example = {
                    "name": name,
                    "frame_names": [frame.path.stem for frame in frames],
                    "frames": [io.BytesIO(frame.content or b"") for frame in frames],
                    "masks": [_ids_as_grey(mask, self.builder_config.year) for mask in masks],
                }
                yield name, example


class _LocalInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """Does nothing: tfds would go online for metadata that its bucket does not have."""


def _ids_as_grey(picture: Picture, year: str) -> io.BytesIO:
    """Encodes ids as a grey PNG, since TensorFlow decodes a palette PNG to its colours."""
    mask = clean(picture.decode(), str(picture.path))
    if year == "2017" and mask.palette:
        ids = mask.values
    else:  # One object; in the palette masks of the 2017 archive, all objects as one.
        ids = np.where(mask.values == 255, 255 if mask.palette else 1, mask.values > 0)
    encoded = io.BytesIO()
    Image.fromarray(ids.astype(np.uint8)).save(encoded, "png", compress_level=1)
    encoded.seek(0)
    return encoded


def _encoded_sequence(
    files: DavisFiles, sequence: str, data_dir: PathLike | None
) -> list[tuple[str, bytes, bytes]]:
    """Prepares one sequence, and returns each frame's name, JPEG and PNG of ids."""
    builder = BlrDavis(source=files.path, sequence=sequence, data_dir=data_dir)
    # One sequence takes a second, and tfds would fill the command's output with news of it.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        builder.download_and_prepare()
    undecoded = {key: tfds.decode.SkipDecoding() for key in ("frames", "masks")}
    (example,) = tfds.as_numpy(builder.as_dataset(split="train", decoders=undecoded))
    names = [name.decode() for name in example["frame_names"]]
    return list(zip(names, example["frames"], example["masks"], strict=True))


def load_sequence(
    davis_dir: PathLike,
    sequence: str,
    *,
    max_frames: int | None = None,
    data_dir: PathLike | None = None,
) -> tuple[Source, MaskSet]:
    """Returns the frames and masks of one sequence, prepared by the tfds builder.

    Args:
        davis_dir: The DAVIS 2016 or 2017 zip, or its unpacked folder.
        sequence: The name of the sequence.
        max_frames: Use only this many frames from the start.
        data_dir: Where tfds keeps prepared data, if not in its usual place.
    """
    check_max_frames(max_frames)
    files = DavisFiles(davis_dir)
    files.require(sequence)

    frames, masks = [], []
    for name, frame, mask in _encoded_sequence(files, sequence, data_dir):
        frames.append(Picture(files.path / FRAMES / sequence / f"{name}.jpg", frame))
        masks.append(Picture(files.path / MASKS / sequence / f"{name}.png", mask))
    source = ImageSource(frames[0].path.parent, frames, max_frames)
    source.cut(max_frames or len(frames))
    truth = MaskFiles(masks[0].path.parent, masks)
    truth.marks_void = True
    return source, truth
