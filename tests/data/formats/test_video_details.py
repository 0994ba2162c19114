"""Hidden pictures in a video, and the shape and colours of its overlay."""

from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

from blr_keras.data import LabelMap, array_source, open_volume
from blr_keras.evaluation.overlay import write_cutouts, write_overlay
from tests.data.samples import noise, write_folder, write_video

RED = np.full((3, 32, 48, 3), (200, 30, 60), np.uint8)


def write_clip(path, frames, codec, hidden_bit=0, aspect=1, rotation=0):
    """With `hidden_bit`, each picture is preceded by a copy with that bit of its header clear."""
    # FFmpeg would otherwise merge each hidden VP9 picture into the next packet.
    with av.open(str(path), "w", container_options={"fflags": "-autobsf"}) as container:
        stream = container.add_stream(codec, 25)
        stream.height, stream.width = frames.shape[1:3]
        stream.codec_context.gop_size = 1
        stream.codec_context.sample_aspect_ratio = Fraction(aspect)
        if rotation:
            stream.set_display_rotation(rotation)
        for picture in [*map(av.VideoFrame.from_ndarray, frames), None]:
            for packet in stream.encode(picture):
                if hidden_bit:
                    content = bytes(packet)
                    hidden = av.Packet(bytes([content[0] & ~hidden_bit]) + content[1:])
                    hidden.stream, hidden.time_base = stream, packet.time_base
                    hidden.pts, hidden.dts, hidden.is_keyframe = packet.pts, packet.dts, True
                    container.mux(hidden)
                container.mux(packet)
    return path


@pytest.mark.parametrize(("codec", "show_frame_bit"), [("libvpx", 0x10), ("libvpx-vp9", 0x02)])
def test_hidden_reference_pictures_are_not_frames(tmp_path, codec, show_frame_bit):
    frames = noise((5, 32, 48, 3))
    plain = open_volume(write_clip(tmp_path / "a.webm", frames, codec)).read()
    source = open_volume(write_clip(tmp_path / "b.webm", frames, codec, show_frame_bit))
    np.testing.assert_array_equal(source.read(), plain)
    np.testing.assert_array_equal(next(source.frames(3)), plain[3])


@pytest.mark.parametrize(("rotation", "expected"), [(0, Fraction(4, 3)), (90, Fraction(3, 4))])
def test_the_overlay_keeps_the_shape_of_the_pixels(tmp_path, rotation, expected):
    source = open_volume(write_clip(tmp_path / "a.mp4", RED, "h264", 0, Fraction(4, 3), rotation))
    write_overlay(tmp_path / "b.mp4", np.zeros(source.shape[:3], int), source, LabelMap((0, 1)))
    with av.open(str(tmp_path / "b.mp4")) as container:
        assert container.streams.video[0].sample_aspect_ratio == expected


def test_the_overlay_is_bt709_and_says_so(tmp_path):
    source = array_source(RED)
    write_overlay(tmp_path / "a.mp4", np.zeros(RED.shape[:3], int), source, LabelMap((0, 1)))
    with av.open(str(tmp_path / "a.mp4")) as container:
        codec, frame = container.streams.video[0].codec_context, next(container.decode())
        assert codec.colorspace == codec.color_primaries == codec.color_trc == 1
    luma = 16 + 219 / 255 * RED[0, 0, 0] @ [0.2126, 0.7152, 0.0722]
    np.testing.assert_allclose(frame.to_ndarray()[:32], luma, atol=1.5)


def test_the_overlay_of_frames_too_wide_for_h264_is_downsampled(tmp_path):
    source = array_source(np.zeros((1, 8, 40000), np.uint8))
    write_overlay(tmp_path / "a.mp4", np.zeros((1, 8, 40000), int), source, LabelMap((0, 1)))
    assert open_volume(tmp_path / "a.mp4").shape == (1, 4, 13334, 3)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.gif", "a.webp"])
def test_each_frame_of_the_overlay_shows_when_the_videos_does(tmp_path, name):
    frames, ticks = noise((6, 32, 48, 3)), [0, 1, 2, 6, 10, 30]
    if name in ("a.mp4", "a.mkv"):
        write_video(tmp_path / name, frames, "h264", "yuv420p", times=ticks)
    else:
        first, *rest = map(Image.fromarray, frames)
        durations = (40 * np.diff(ticks, append=31)).tolist()
        first.save(tmp_path / name, save_all=True, append_images=rest, duration=durations)
    source = open_volume(tmp_path / name)
    write_overlay(tmp_path / "b.mp4", np.zeros(source.shape[:3], int), source, LabelMap((0, 1)))
    with av.open(str(tmp_path / "b.mp4")) as container:
        times = [frame.time for frame in container.decode(video=0)]
    assert times == pytest.approx(np.divide(ticks, 25), abs=1e-3)


def test_a_dim_first_frame_clips_no_later_cutout(tmp_path):
    frames = RED.copy()
    frames[0] = noise(RED.shape[1:], top=20)
    video = write_video(tmp_path / "a.mkv", frames, "ffv1", "gbrp10le")
    grey = write_folder(tmp_path / "grey", frames[..., 0].astype(np.uint16) * 9)
    for path, expected in ((video, RED[0]), (grey, 255)):
        write_cutouts(tmp_path / "out", np.ones(RED.shape[:3], int), open_volume(path))
        first, second = (np.asarray(Image.open(tmp_path / f"out/0000{n}.png")) for n in (0, 1))
        np.testing.assert_allclose(second[..., :3], np.broadcast_to(expected, RED[0].shape), atol=2)
        assert first[..., :3].max() < 30
