"""TIFF's compressions and axes, animations, cut videos, and SEG-Y that cannot be read."""

import json

import av
import numpy as np
import pytest
import tifffile
from PIL import Image

from blr_keras.data import LabelMap, LabelRules, open_volume, read_labels, write_masks
from blr_keras.data.formats.registry import is_volume
from blr_keras.errors import InputError
from tests.data.samples import (
    boxes,
    label_ids,
    noise,
    random_values,
    write_folder,
    write_segy,
    write_video,
)


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "zstd", "packbits", "lzma"])
@pytest.mark.parametrize("seed", range(6))
def test_tiff_gives_the_stored_values_under_any_compression(tmp_path, compression, seed):
    rng = np.random.default_rng(seed)
    volume = random_values(rng, (5, 20, 35), [("u1", "i2", "u2", "i8", "f4", "f8")[seed]])
    predicts = (
        compression in ("lzw", "zlib", "zstd") and volume.dtype.kind + "8" != volume.dtype.str[1:]
    )
    options = {
        "compression": compression,
        "byteorder": rng.choice(["<", ">"]),
        "photometric": rng.choice(["minisblack", "miniswhite"]),
        "predictor": predicts,
        "tile": (16, 16) if rng.random() < 0.3 else None,
        "metadata": {} if rng.random() < 0.5 else None,
    }
    tifffile.imwrite(tmp_path / "a.tif", volume.astype(volume.dtype.str[1:]), **options)
    source = open_volume(tmp_path / "a.tif")
    np.testing.assert_array_equal(source.read()[..., 0], volume)
    classes = noise(volume.shape, top=2)
    write_masks(tmp_path / "b.tif", classes, source, LabelMap((0, 1)))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), classes)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # tifffile's own, on such shapes.
@pytest.mark.parametrize(
    ("planes", "options", "are_channels", "flag"),
    [
        (2, {"imagej": True, "metadata": {"axes": "CYX", "mode": "composite"}}, True, "zyx"),
        (6, {"imagej": True, "metadata": {"mode": "composite"}}, False, "cyx"),
        (6, {"imagej": True, "metadata": {"axes": "CYX", "mode": "color"}}, True, None),
        (2, {"imagej": True, "metadata": {"axes": "ZYX"}}, False, None),
        (
            6,
            {"ome": True, "metadata": {"axes": "CYX", "Channel": {"Name": list("abcdef")}}},
            True,
            None,
        ),
        (5, {"metadata": {"axes": "CYX"}}, True, None),
        (3, {"photometric": "rgb", "planarconfig": "separate", "metadata": None}, True, None),
        (3, {"photometric": "rgb", "planarconfig": "separate"}, False, "cyx"),
        (4, {"photometric": "rgb", "planarconfig": "separate"}, False, "cyx"),
        (6, {"imagej": True}, False, "cyx"),
        (2, {"imagej": True, "metadata": {"mode": "grayscale"}}, False, "cyx"),
        (2, {"ome": True, "metadata": {"axes": "CYX"}}, True, "zyx"),
    ],
)
def test_planes_are_what_the_tiff_says_or_else_the_flag(
    tmp_path, planes, options, are_channels, flag
):
    stored = noise((planes, 6, 7))
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    readings = {True: stored.transpose(1, 2, 0)[None], False: stored[..., None]}
    if flag == "cyx" and planes <= 4:
        with pytest.raises(InputError, match=r"--axes=zyx.*--axes=cyx"):
            open_volume(tmp_path / "a.tif")
    else:
        found = open_volume(tmp_path / "a.tif").read()
        np.testing.assert_array_equal(found, readings[are_channels])
    if flag:
        other = open_volume(tmp_path / "a.tif", axes=flag)
        np.testing.assert_array_equal(other.read(), readings[not are_channels])


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_colour_pages_that_tifffile_calls_channels_are_frames(tmp_path, flavour):
    tifffile.imwrite(tmp_path / "a.tif", noise((3, 6, 7, 3)), **{flavour: True})
    np.testing.assert_array_equal(open_volume(tmp_path / "a.tif").read(), noise((3, 6, 7, 3)))


def test_labels_with_three_planes_are_slices_where_the_image_has_three(tmp_path):
    ids = noise((3, 6, 7), top=3)
    tifffile.imwrite(tmp_path / "a.tif", ids, photometric="minisblack")
    tifffile.imwrite(tmp_path / "b.tif", ids, imagej=True)
    labels = read_labels(tmp_path / "b.tif", open_volume(tmp_path / "a.tif"))
    np.testing.assert_array_equal(label_ids(labels, ids.shape), ids)


def test_a_folder_of_files_with_channels_is_one_sequence(tmp_path):
    volume = noise((3, 2, 6, 7))
    for index, frame in enumerate(volume):
        tifffile.imwrite(tmp_path / f"t{index}.ome.tif", frame, metadata={"axes": "CYX"})
    np.testing.assert_array_equal(open_volume(tmp_path).read(), volume.transpose(0, 2, 3, 1))
    assert not is_volume(tmp_path / "t0.ome.tif")


def test_a_second_series_is_refused_unless_it_is_only_a_preview(tmp_path):
    for name, second in {"a": (6, 16, 17), "b": (1, 8, 8)}.items():
        with tifffile.TiffWriter(tmp_path / f"{name}.ome.tif") as file:
            for shape in ((5, 16, 17), second):
                file.write(noise(shape), metadata={"axes": "ZYX"})
    with pytest.raises(InputError, match="holds 2 series"):
        open_volume(tmp_path / "a.ome.tif")
    assert open_volume(tmp_path / "b.ome.tif").shape[0] == 5


def write_micro_manager(path, planes):
    """Writes a plane for each stage position, under Micro-Manager's header and index."""
    summary = {"MicroManagerVersion": "2.0", "Frames": 1, "Positions": len(planes)}
    text, offsets = json.dumps(summary).encode(), []
    with path.open("wb") as file, tifffile.TiffWriter(file, byteorder="<") as tiff:
        tiff.filehandle.write(bytes(32 + len(text) + len(text) % 2))
        for plane in planes:
            tiff.write(plane, metadata=None, extratags=[(51123, "s", 0, '{"Frame": 0}', False)])
    with tifffile.TiffFile(path) as file:
        offsets = [page.offset for page in file.pages]
    with path.open("r+b") as file:
        index = file.seek(0, 2)
        entries = [number for n, at in enumerate(offsets) for number in (0, 0, 0, n, at)]
        file.write(np.array([3453623, len(planes), *entries], "<u4").tobytes())
        file.seek(8)
        fields = [54773648, index, 483765892, 0, 99384722, 0, 2355492, len(text)]
        file.write(np.array(fields, "<u4").tobytes() + text)
    return path


def test_stage_positions_do_not_become_slices(tmp_path):
    with pytest.raises(InputError, match="2 stage positions"):
        open_volume(write_micro_manager(tmp_path / "a_MMStack.tif", noise((2, 24, 32))))
    names = (f"img_channel000_position00{n}_time000000000_z000.tif" for n in range(2))
    with pytest.raises(InputError, match="2 stage positions"):
        open_volume(write_folder(tmp_path / "b", dict.fromkeys(names, noise((24, 32)))))


@pytest.mark.parametrize("name", ["a.webp", "a.png", "a.apng"])
def test_an_animation_is_a_video_and_may_hold_masks(tmp_path, name):
    frames, masks = noise((3, 24, 32, 3)), np.stack([boxes(255), boxes(0, 255), boxes(255, 255)])
    for folder, volume in (("frames", frames), ("masks", masks)):
        (tmp_path / folder).mkdir()
        first, *rest = map(Image.fromarray, volume)
        first.save(tmp_path / folder / name, save_all=True, append_images=rest, lossless=True)
    source = open_volume(tmp_path / "frames" / name)
    np.testing.assert_array_equal(source.read(), frames)
    labels = read_labels(tmp_path / "masks" / name, source)
    np.testing.assert_array_equal(label_ids(labels, source.shape), masks)


@pytest.mark.parametrize("mask", ["{}_masks.tif", "{}-Label.png", "mask_{}.png", "{}.seg.png"])
def test_masks_beside_the_frames_are_labels_and_not_frames(tmp_path, mask):
    files = {f"img_{index}.tif": noise((24, 32), seed=index) for index in range(12)}
    write_folder(tmp_path, files | {mask.format(f"img_{n}"): boxes(1) for n in (1, 10)})
    write_folder(tmp_path, {"img_1_flows.png": noise((24, 32, 3))})
    source = open_volume(tmp_path)
    np.testing.assert_array_equal(source.read()[..., 0], list(files.values()))
    assert read_labels(tmp_path, source).drawn == (1, 10)
    assert "3 files" in source.notes[0]


@pytest.mark.parametrize("name", ["cut.mkv", "cut.ts"])
def test_a_video_cut_inside_a_group_of_pictures_starts_where_it_decodes(tmp_path, caplog, name):
    frames = [np.full((32, 32, 3), 8 * index, np.uint8) for index in range(30)]
    with av.open(str(tmp_path / name), "w") as container:
        options = {"x264-params": "keyint=10:min-keyint=10:scenecut=0:bframes=0:repeat-headers=1"}
        stream = container.add_stream("h264", 25, options=options, width=32, height=32)
        coded = [stream.encode(av.VideoFrame.from_ndarray(f, format="rgb24")) for f in frames]
        container.mux([packet for some in (*coded, stream.encode()) for packet in some][4:])
    with av.open(str(tmp_path / name)) as container:
        played = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
    np.testing.assert_array_equal(open_volume(tmp_path / name).read(), played)
    assert len(played) == 20 and "6 frames at its start" in caplog.text


@pytest.mark.parametrize(
    ("name", "codec"), [("m.mp4", "h264"), ("m.avi", "mpeg4"), ("m.webm", "vp9")]
)
def test_a_mask_video_is_thresholded_with_a_warning(tmp_path, caplog, name, codec):
    rows, columns = np.indices((48, 64))
    masks = np.stack([np.hypot(rows - 20, columns - 15 - 5 * n) < 11 * (n != 3) for n in range(6)])
    write_video(tmp_path / name, 255 * masks[..., None].repeat(3, 3).astype("u1"), codec, "yuv420p")
    labels = read_labels(tmp_path / name, open_volume(tmp_path / name))
    assert labels.label_map.ids == (0, 255) and "JPEG noise" in caplog.text
    assert np.mean((label_ids(labels, masks.shape) > 0) != masks) < 0.001


def test_ids_in_a_losslessly_coded_video_stay_ids(tmp_path):
    masks = np.stack([boxes(1, 2), boxes(2, 255)])
    first, second = map(Image.fromarray, masks)
    first.save(tmp_path / "a.webp", save_all=True, append_images=[second], lossless=True)
    labels = read_labels(
        tmp_path / "a.webp", open_volume(tmp_path / "a.webp"), LabelRules(unlabelled=255)
    )
    np.testing.assert_array_equal(label_ids(labels, masks.shape), masks.astype(np.int8))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({3225: 7}, "24-bit samples"), ({3500: 2, 3509: 1}, "extensions of SEG-Y revision 2")],
)
def test_segy_that_segyio_cannot_read_is_refused_with_the_real_cause(tmp_path, changes, cause):
    path = write_segy(tmp_path / "a.sgy", noise((3, 4, 5)))
    content = bytearray(path.read_bytes())
    for place, value in changes.items():
        content[place] = value
    path.write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_volume(path)
