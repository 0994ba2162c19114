import numpy as np
import pytest

from blr_keras import data
from blr_keras.data.lazy import Channel, LazyVolume, Upsampled
from tests.data import samples
from tests.data.kinds import KINDS, write

KEYS = [5, 6, 0, (11, slice(2, 9)), (slice(None), 3), (slice(1, 9, 3), slice(None), 4, 0), 10]


@pytest.mark.parametrize("kind", KINDS)
def test_any_part_of_any_format_is_that_of_the_whole(tmp_path, kind):
    source = data.open_volume(write(tmp_path, kind, samples.noise((12, 16, 20))))
    whole, lazy = source.read(), LazyVolume(source)
    for key in KEYS:
        np.testing.assert_array_equal(lazy[key], whole[key])
    np.testing.assert_array_equal(Channel(lazy, 0)[:, 2], whole[:, 2, :, 0])


@pytest.mark.parametrize("extension", [".mp4", ".mkv", ".avi", ".ts"])
def test_a_jump_into_a_compressed_video_lands_on_the_right_frame(tmp_path, extension):
    frames = [np.roll(samples.noise((32, 48, 3)), index, axis=1) for index in range(40)]
    path = tmp_path / f"clip{extension}"
    samples.write_video(path, frames, "libx264", "yuv420p", g="8", bf="2")
    source = data.open_volume(path)
    whole, lazy = source.read(), LazyVolume(source)
    for index in (39, 17, 18, 16, 7, 8, 1):
        np.testing.assert_array_equal(lazy[index], whole[index])


def test_only_the_frames_that_are_asked_for_are_decoded(tmp_path):
    frames = samples.noise((6, 16, 20))
    source = data.open_volume(write(tmp_path, "folder", frames))
    for path in sorted(source.path.iterdir())[:4]:
        path.unlink()
    np.testing.assert_array_equal(LazyVolume(source)[4, :, :, 0], frames[4])


def test_small_masks_are_enlarged_as_by_repeating_pixels():
    classes = samples.noise((5, 3, 4), top=3)
    lazy = Upsampled(classes, 1, (6, 5, 12), [0, 7, 300])
    expected = np.array([0, 7, 300])[classes.repeat(2, 1).repeat(3, 2)].swapaxes(0, 1)
    np.testing.assert_array_equal(lazy, expected)
    np.testing.assert_array_equal(lazy[:, 2], expected[:, 2])
