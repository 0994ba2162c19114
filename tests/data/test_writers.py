import av
import nibabel
import numpy as np
import pytest
import segyio
import tifffile
from PIL import Image

from blr_keras.data import (
    LabelMap,
    LabelRules,
    arrays,
    open_volume,
    read_labels,
    write_masks,
    write_values,
)
from blr_keras.errors import InputError
from blr_keras.evaluation import write_overlay
from tests.data.samples import (
    AFFINE,
    FORMATS,
    blank,
    boxes,
    noise,
    paletted,
    user_ids,
    write_folder,
    write_nifti,
    write_segy,
    write_volume,
)

BINARY = LabelMap((0, 1))


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("seed", range(10))
def test_writing_then_reading_changes_nothing(tmp_path, kind, seed):
    random = np.random.default_rng(seed)
    shape = (random.integers(1, 7), *random.integers(3, 12, 2))
    ids = [(0, 1), (0, 255), (0, 3, 7), (1, 2, 200), (0, 300, 40000)][seed % 5]
    path = write_volume(tmp_path / "in", kind, noise(shape))
    source = open_volume(path, max_frames=random.integers(1, 9))
    classes = random.integers(0, len(ids), source.shape[:3])
    target = tmp_path / f"out{source.suffix}"
    write_masks(target, iter(classes), source, LabelMap(ids))
    labels = read_labels(target, source, LabelRules(axis=0))
    read = [user_ids(labels, index) for index in range(len(classes))]
    np.testing.assert_array_equal(read, np.array(ids)[classes])


@pytest.mark.parametrize(
    "mask",
    [
        paletted(boxes(1, 2)),
        paletted(boxes(2, 1)).convert("RGB"),
        Image.fromarray(boxes(255)),
        Image.fromarray(boxes(255)).convert("1"),
    ],
)
def test_masks_come_back_named_after_their_frames_and_looking_the_same(tmp_path, mask):
    source = open_volume(write_folder(tmp_path / "in", {"shot 1.jpg": boxes()}))
    labels = read_labels(write_folder(tmp_path / "masks", {"1.png": mask}), source)
    write_masks(tmp_path / "out", labels.slices.values(), source, labels.label_map)
    written = Image.open(tmp_path / "out" / "shot 1.png")
    assert written.mode == "P"
    np.testing.assert_array_equal(written.convert("RGB"), mask.convert("RGB"))


def test_nifti_masks_have_the_affine_of_the_image_and_no_scaling(tmp_path):
    image = nibabel.Nifti1Image(noise((4, 5, 6, 2)) / 7, AFFINE, dtype=np.int16)
    image.set_qform(AFFINE, "scanner")
    image.to_filename(tmp_path / "in.nii")
    classes = noise((4, 5, 6), top=2)
    write_masks(
        tmp_path / "out.nii.gz", classes, open_volume(tmp_path / "in.nii"), LabelMap((0, 4))
    )
    written = nibabel.load(tmp_path / "out.nii.gz")
    assert (np.asarray(written.dataobj).dtype, written.header["qform_code"]) == (np.uint8, 1)
    np.testing.assert_array_equal(written.affine, AFFINE)
    np.testing.assert_array_equal(written.dataobj, 4 * classes)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (4, 2), "metadata": {"axes": "ZYX", "spacing": 5}},
        {
            "ome": True,
            "metadata": {
                "axes": "ZYX",
                "PhysicalSizeZ": 5,
                "PhysicalSizeY": 0.5,
                "PhysicalSizeX": 0.25,
            },
        },
    ],
)
def test_tiff_masks_keep_the_calibration(tmp_path, options):
    tifffile.imwrite(tmp_path / "in.tif", noise((5, 6, 7), np.float32), **options)
    source, classes = open_volume(tmp_path / "in.tif"), noise((5, 6, 7), top=2)
    write_masks(tmp_path / "out.tif", classes, source, BINARY)
    assert (
        source.geometry.spacing
        == open_volume(tmp_path / "out.tif").geometry.spacing
        == (5, 0.5, 0.25)
    )
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), classes)


@pytest.mark.parametrize("endian", ["big", "little"])
def test_segy_masks_keep_the_traces_and_their_headers(tmp_path, endian):
    cells = [(i, x) for x in range(4) for i in range(3)][1:]
    path = write_segy(tmp_path / "in.sgy", noise((3, 4, 5)), cells, endian=endian)
    classes = noise((3, 4, 5), top=2)
    write_masks(tmp_path / "out.sgy", classes, open_volume(path), BINARY)
    with (
        segyio.open(path, ignore_geometry=True, endian=endian) as old,
        segyio.open(tmp_path / "out.sgy", ignore_geometry=True, endian=endian) as new,
    ):
        assert new.dtype == np.int16 and b"byte 189" in new.text[0]
        assert [dict(header) for header in new.header] == [dict(header) for header in old.header]
        np.testing.assert_array_equal(new.trace.raw[:], [classes[cell] for cell in cells])


@pytest.mark.parametrize(("kind", "suffix"), [(".nii.gz", ".nii.gz"), ("folder", ".npy")])
def test_probabilities_are_one_float_volume(tmp_path, kind, suffix):
    source = open_volume(write_volume(tmp_path / "in", kind, noise((3, 4, 5))))
    values = noise((3, 4, 5, 2), np.float32) / 255
    write_values(tmp_path / f"p{source.probabilities_suffix}", iter(values), source)
    np.testing.assert_array_equal(open_volume(tmp_path / f"p{suffix}").read(), values)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("shape", [(2, 4, 5), (4, 4, 5), (3, 5, 4)])
def test_a_failed_write_leaves_nothing(tmp_path, kind, shape):
    path = write_volume(tmp_path / "in", kind, noise((3, 4, 5)))
    source = open_volume(path)
    with pytest.raises(InputError, match="3x4x5"):
        write_masks(tmp_path / f"out{source.suffix}", np.zeros(shape, int), source, BINARY)
    assert list(tmp_path.iterdir()) == [path]


def test_the_input_is_never_replaced(tmp_path):
    source = open_volume(write_folder(tmp_path / "run" / "in", [boxes()]))
    for target in (source.path, tmp_path / "run"):
        with pytest.raises(InputError, match="replace the input"):
            write_masks(target, [boxes(1)], source, BINARY)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_the_overlay_is_h264_of_even_size_and_tints_only_the_object(tmp_path, dtype):
    source = open_volume(write_folder(tmp_path / "in", [boxes(0, 0, 90, dtype=dtype)[1:, 1:]] * 3))
    write_overlay(tmp_path / "o.mp4", [boxes(1)[1:, 1:]] * 3, source, LabelMap((0, 255)))
    with av.open(str(tmp_path / "o.mp4")) as film:
        codec = film.streams.video[0].codec_context
        assert (codec.name, codec.pix_fmt) == ("h264", "yuv420p")
        frames = np.array([frame.to_ndarray(format="rgb24") for frame in film.decode(video=0)])
    assert frames.shape == (3, 24, 32, 3)
    assert np.ptp(frames[2, 9, 5]) > 80
    assert np.ptp(frames[2, 9, 25]) < 15 < frames[2, 9, 25].min()


def test_the_simple_reader_marks_unlabelled_frames_with_255(tmp_path):
    like = write_folder(tmp_path / "in", noise((3, 24, 32)))
    masks = write_folder(tmp_path / "masks", {"1.png": boxes(255)})
    for volume in (like, arrays.read_volume(like)):
        ids = arrays.read_masks(masks, volume)
        assert ids.dtype == np.uint8
        np.testing.assert_array_equal(ids, [boxes() + 255, boxes(1), boxes() + 255])


def test_the_simple_writer_overwrites_only_when_told(tmp_path):
    like, target = write_nifti(tmp_path / "in.nii", blank().read()[..., 0]), tmp_path / "out.nii"
    ids = np.stack([boxes(3, 7)] * 3)
    arrays.write_masks(target, ids > 0, like)
    with pytest.raises(InputError, match="overwrite=True"):
        arrays.write_masks(target, ids, like)
    with pytest.raises(InputError, match="integers"):
        arrays.write_masks(target, ids / 2, like, overwrite=True)
    with pytest.raises(InputError, match=r"these extensions: .*\.nii"):
        arrays.write_masks(tmp_path / "out.png", ids, like)
    arrays.write_masks(target, ids, like, overwrite=True)
    np.testing.assert_array_equal(arrays.read_masks(target, like), ids)
