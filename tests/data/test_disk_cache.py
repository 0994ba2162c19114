import numpy as np
import pytest

from blr_keras.data import disk_cache


@pytest.mark.parametrize("in_memory_bytes", [1, 2**20])
def test_frames_and_boxes_are_those_of_the_array(in_memory_bytes, monkeypatch):
    monkeypatch.setattr(disk_cache, "_IN_MEMORY_BYTES", in_memory_bytes)
    volume = np.random.default_rng(0).random((4, 5, 3, 2), np.float32)
    kept = disk_cache.DiskCache(volume)
    np.testing.assert_array_equal(kept[1:3], volume[1:3])
    np.testing.assert_array_equal(list(reversed(kept)), volume[::-1])
    for index, start, stop in [(0, 0, 2), (2, 1, 4), (1, 4, 6), (3, 3, 9)]:
        np.testing.assert_array_equal(kept[index:, start:stop, 1:], volume[index:, start:stop, 1:])
