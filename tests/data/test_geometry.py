"""Which inputs are photographs, and which run in time."""

import numpy as np
import pytest
import tifffile

from blr_keras.data import array_source, cases, open_volume
from tests.data.samples import noise, write_folder, write_nifti, write_video

COLOUR = noise((5, 16, 16, 3))


def write_tiff(path, axes):
    tifffile.imwrite(path, COLOUR, imagej=True, metadata={"axes": axes})
    return path


def open_channel_files(folder):
    for channel in range(3):
        np.save(folder / f"x_000{channel}.npy", COLOUR[..., channel])
    return cases.find(folder)[0].open()


INPUTS = {
    "video": (lambda x: open_volume(write_video(x / "a.mkv", COLOUR)), True, 0),
    "colour frames": (lambda x: open_volume(write_folder(x, COLOUR)), True, 0),
    "one photo": (lambda x: open_volume(write_folder(x, COLOUR), max_frames=1), True, None),
    "grey slices": (lambda x: open_volume(write_folder(x, COLOUR[..., 0])), False, None),
    "spaced sections": (
        lambda x: open_volume(write_folder(x, COLOUR), spacing="5,1,1"),
        False,
        None,
    ),
    "time lapse": (lambda x: open_volume(write_folder(x, COLOUR[..., 0]), spacing="1,1"), False, 0),
    "colour in time": (lambda x: open_volume(write_tiff(x / "a.tif", "TYXS")), True, 0),
    "colour in depth": (lambda x: open_volume(write_tiff(x / "a.tif", "ZYXS")), False, None),
    "three-channel MRI": (lambda x: open_volume(write_nifti(x / "a.nii", COLOUR)), False, None),
    "a file a channel": (open_channel_files, False, None),
    "array of bytes": (lambda _: array_source(COLOUR), True, 0),
    "array from 0 to 1": (lambda _: array_source(COLOUR / 255), True, 0),
    "array of intensities": (lambda _: array_source(COLOUR * 9.0), False, None),
}


@pytest.mark.parametrize("name", INPUTS)
def test_three_channels_alone_make_no_photograph_and_no_video(tmp_path, name):
    open_input, is_photograph, time_axis = INPUTS[name]
    geometry = open_input(tmp_path).geometry
    assert (geometry.is_photograph, geometry.time_axis) == (is_photograph, time_axis)
