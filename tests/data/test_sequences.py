"""Folders of images, and video files."""

import struct
import zlib

import av
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from blr_keras.data import open_volume, read_labels
from blr_keras.errors import InputError
from tests.data.samples import boxes, noise, write_folder, write_video


def test_frames_come_in_natural_order_and_clutter_is_ignored(tmp_path):
    frames = {f"{n}.png": np.full((4, 5), n, np.uint8) for n in range(1, 13)}
    folder = write_folder(tmp_path / "mes vidéos 1", frames)
    for name in (".DS_Store", "._1.png", "Thumbs.db", "notes.txt"):
        (folder / name).write_text("clutter")
    source = open_volume(folder)
    assert source.frame_names == tuple(map(str, range(1, 13)))
    assert source.read()[:, 0, 0, 0].tolist() == list(range(1, 13))


def test_a_single_image_is_one_frame(tmp_path):
    write_folder(tmp_path, {"photo.JPG": noise((5, 7, 3))})
    source = open_volume(tmp_path / "photo.JPG")
    assert (source.read().shape, source.frame_names) == ((1, 5, 7, 3), ("photo",))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
def test_photos_are_upright_as_pillow_shows_them(tmp_path, name, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(noise((6, 9, 3))).save(tmp_path / name, exif=exif)
    expected = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / name)))
    np.testing.assert_array_equal(open_volume(tmp_path).read()[0], expected)


def test_sizes_are_compared_after_turning_a_photo_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(noise((32, 24, 3))).save(tmp_path / "a.jpg", exif=exif)
    masks = write_folder(tmp_path / "masks", {"a.png": boxes(1)})
    assert read_labels(masks, open_volume(tmp_path)).slices[0].shape == (24, 32)


@pytest.mark.parametrize(
    ("name", "dtype"), [("a.png", "u2"), ("a.tif", "<u2"), ("a.tif", ">u2"), ("a.tif", "f4")]
)
def test_deep_grey_images_keep_their_values(tmp_path, name, dtype):
    values = noise((5, 6), dtype, top=4096)
    write_folder(tmp_path, {name: values})
    read = open_volume(tmp_path).read()
    assert read.dtype.isnative
    np.testing.assert_array_equal(read[0, ..., 0], values)


@pytest.mark.parametrize(("colour_type", "stored", "kept"), [(2, 3, 3), (6, 4, 3), (4, 2, 1)])
def test_16_bit_colour_pngs_keep_their_low_bits(tmp_path, colour_type, stored, kept):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    values = noise((5, 7, stored), ">u2", top=4096)
    header = b"IHDR" + struct.pack(">IIBBBBB", 7, 5, 16, colour_type, 0, 0, 0)
    data = b"IDAT" + zlib.compress(b"".join(b"\0" + row.tobytes() for row in values))
    png = b"\x89PNG\r\n\x1a\n" + chunk(header) + chunk(data) + chunk(b"IEND")
    (tmp_path / "a.png").write_bytes(png)
    np.testing.assert_array_equal(open_volume(tmp_path).read()[0], values[..., :kept])


def test_16_bit_colour_tiff_frames_keep_their_low_bits(tmp_path):
    values = noise((5, 7, 3), np.uint16, top=4096)
    tifffile.imwrite(tmp_path / "a.tif", values, photometric="rgb")
    np.testing.assert_array_equal(open_volume(tmp_path).read()[0], values)


def test_grey_rgba_and_palette_frames_join_rgb_ones(tmp_path):
    grey = Image.fromarray(noise((5, 6)))
    pictures = [grey.convert(mode) for mode in ("L", "RGB", "RGBA", "LA", "P")]
    read = open_volume(write_folder(tmp_path, pictures)).read()
    np.testing.assert_array_equal(read, np.broadcast_to(np.atleast_3d(grey), (5, 5, 6, 3)))


def test_frames_of_differing_sizes_are_refused_with_both_sizes(tmp_path):
    write_folder(tmp_path, [noise((4, 5)), noise((6, 5))])
    with pytest.raises(InputError, match=r"00001\.png is 6x5.*00000\.png is 4x5"):
        open_volume(tmp_path)


def test_frames_whose_masks_would_share_a_name_are_refused(tmp_path):
    write_folder(tmp_path, {"a.png": noise((4, 5)), "a.jpg": noise((4, 5))})
    with pytest.raises(InputError, match="same name"):
        open_volume(tmp_path)


def test_a_folder_without_images_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no images"):
        open_volume(tmp_path)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
@pytest.mark.parametrize("share", [0, 0.7])
def test_a_truncated_or_empty_frame_is_named(tmp_path, name, share):
    file = write_folder(tmp_path, {name: noise((64, 64, 3))}) / name
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(InputError, match=name):
        open_volume(tmp_path).read()


@pytest.mark.parametrize("quarter_turns", [1, 2, -1])
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_video_follows_its_display_matrix(tmp_path, quarter_turns, mirrored):
    frames = noise((2, 16, 24, 3))
    rotation = (90 * quarter_turns, mirrored)
    path = write_video(tmp_path / "phone.mov", frames, "png", "rgb24", rotation=rotation)
    expected = np.rot90(frames, quarter_turns, axes=(1, 2))[:, :, :: -1 if mirrored else 1]
    np.testing.assert_array_equal(open_volume(path).read(), expected)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_a_variable_frame_rate_gives_each_frame_once(tmp_path, name):
    frames = [np.full((16, 16, 3), 40 * n, np.uint8) for n in range(6)]
    path = write_video(tmp_path / name, frames, "h264", "yuv420p", times=[0, 1, 2, 30, 31, 90])
    assert np.rint(open_volume(path).read().mean(axis=(1, 2, 3)) / 40).tolist() == list(range(6))


@pytest.mark.parametrize(
    ("name", "codec"), [("a.avi", "mpeg4"), ("a.ts", "h264"), ("a.flv", "h264"), ("a.webm", "vp8")]
)
def test_frames_are_counted_in_other_containers(tmp_path, name, codec):
    path = write_video(tmp_path / name, noise((7, 32, 32, 3)), codec, "yuv420p")
    assert open_volume(path).read().shape == (7, 32, 32, 3)


def test_16_bit_video_keeps_its_values(tmp_path):
    frames = noise((2, 8, 8), np.uint16, top=4096)
    path = write_video(tmp_path / "a.mkv", frames, pixels="gray16le")
    np.testing.assert_array_equal(open_volume(path).read()[..., 0], frames)


@pytest.mark.parametrize("options", [{}, {"movflags": "+faststart"}])
def test_a_truncated_mp4_is_refused_wherever_its_index_is(tmp_path, options):
    path = write_video(tmp_path / "a.mp4", noise((20, 32, 32, 3)), "h264", "yuv420p", **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=r"a\.mp4.*truncated"):
        open_volume(path)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_a_sound_track_that_outlasts_the_pictures_is_no_truncation(tmp_path, name):
    with av.open(str(tmp_path / name), "w") as film:
        video, audio = (
            film.add_stream("h264", 25, width=16, height=16),
            film.add_stream("aac", 8000),
        )
        for picture in noise((3, 16, 16, 3)):
            film.mux(video.encode(av.VideoFrame.from_ndarray(picture, format="rgb24")))
        sound = av.AudioFrame.from_ndarray(np.zeros((2, 16000), np.float32), "fltp", "stereo")
        sound.sample_rate, sound.pts = 8000, 0
        film.mux([*video.encode(), *audio.encode(sound), *audio.encode()])
    assert len(open_volume(tmp_path / name).read()) == 3


def test_an_animated_gif_is_a_video(tmp_path):
    first, *rest = (Image.fromarray(boxes(level)) for level in (50, 100, 150))
    first.save(tmp_path / "a.gif", save_all=True, append_images=rest, duration=500)
    assert open_volume(tmp_path / "a.gif").read()[:, 9, 5, 0].tolist() == [50, 100, 150]
