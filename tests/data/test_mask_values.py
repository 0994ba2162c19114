"""However masks are stored, they give the same classes."""

import json

import numpy as np
import pytest
from PIL import Image, ImageFilter

from blr_keras.data import LabelMap, LabelRules, labels_from_arrays, merge_label_maps, read_labels
from blr_keras.errors import InputError
from tests.data.samples import PALETTE, blank, boxes, noise, paletted, user_ids, write_folder

WHITE = Image.fromarray(boxes(255))
COLOURS = np.array([[0, 0, 0], [250, 10, 10], [10, 10, 250]], np.uint8)
BINARY_FORMS = {
    "grey": WHITE,
    **{mode: WHITE.convert(mode) for mode in ("1", "LA", "RGB", "RGBA", "P")},
    "16-bit": boxes(65535, dtype=np.uint16),
    "two-entry palette": paletted(boxes(1), [0, 0, 0, 255, 255, 255]),
    "black on a clear layer": np.dstack([boxes(0)] * 3 + [boxes(255)]),
    "white on a clear layer": np.dstack([boxes(0) + 255] * 3 + [boxes(255)]),
}


def read(folder, masks, **rules):
    return read_labels(write_folder(folder, masks), blank(), LabelRules(**rules))


@pytest.mark.parametrize("form", BINARY_FORMS)
def test_black_and_white_is_background_and_object_in_any_form(tmp_path, form):
    alone = read(tmp_path / "alone", [BINARY_FORMS[form]])
    mixed = read(tmp_path / "mixed", [WHITE, BINARY_FORMS[form]])
    assert mixed.label_map == LabelMap((0, 255))
    for classes in (alone.slices[0], mixed.slices[0], mixed.slices[1]):
        np.testing.assert_array_equal(classes, boxes(1))


@pytest.mark.parametrize("mode", ["P", "RGB", "RGBA"])
def test_palette_masks_keep_their_ids_and_255_is_void(tmp_path, mode):
    mask = paletted(boxes(1, 2, 255))
    labels = read(tmp_path, [mask, mask.convert(mode)])
    assert (labels.label_map.ids, labels.label_map.palette) == ((0, 1, 2), bytes(PALETTE))
    for classes in labels.slices.values():
        np.testing.assert_array_equal(classes, boxes(1, 2, -1, dtype=int))


def test_davis_colours_give_the_davis_ids(tmp_path):
    colours = np.array([[0, 0, 0], [128, 0, 0], [128, 128, 0], [224, 224, 192]], np.uint8)
    labels = read(tmp_path, [colours[boxes(1, 2, 3)]])
    np.testing.assert_array_equal(user_ids(labels, 0), boxes(1, 3, -1, dtype=int))


def test_colours_map_to_the_same_class_in_every_frame(tmp_path):
    masks = [COLOURS[boxes(1)], COLOURS[boxes(0, 2)], COLOURS[boxes()]]
    labels = read(tmp_path, masks)
    colours = np.array([list(colour) for colour in labels.label_map.colours])
    np.testing.assert_array_equal([colours[labels.slices[i]] for i in range(3)], masks)


def test_palettes_renumbered_file_by_file_go_by_colour(tmp_path, caplog):
    swapped = COLOURS[[0, 2, 1]].tobytes()
    masks = [paletted(boxes(1, 2), COLOURS.tobytes()), paletted(boxes(2, 1), swapped)]
    labels = read(tmp_path, masks)
    np.testing.assert_array_equal(labels.slices[0], labels.slices[1])
    assert "by colour" in caplog.text


def test_ids_may_have_gaps_and_be_missing_from_a_frame(tmp_path):
    labels = read(tmp_path, [boxes(3, 7), boxes(0, 7)])
    assert labels.label_map.ids == (0, 3, 7)
    np.testing.assert_array_equal(labels.slices[1], boxes(0, 2))


@pytest.mark.parametrize("shades", [(128, 255), (85, 170, 255), (100, 200, 255)])
def test_white_among_shades_of_grey_is_a_class(tmp_path, shades):
    assert read(tmp_path, [boxes(*shades)]).label_map.ids == (0, *shades)
    assert read(tmp_path, [boxes(*shades)], unlabelled=255).label_map.ids == (0, *shades[:-1])


@pytest.mark.parametrize(
    "mask", [boxes(1, 255), 255 - boxes(127, 255), paletted(boxes(1, 255), noise(768).tobytes())]
)
def test_a_255_that_may_be_a_class_or_unlabelled_needs_the_flag(tmp_path, mask):
    with pytest.raises(InputError, match=r"--unlabelled_id=-1 .* --unlabelled_id=255"):
        read(tmp_path, [mask])
    assert read(tmp_path, [mask], unlabelled=-1).label_map.ids[-1] == 255
    assert 255 not in read(tmp_path, [mask], unlabelled=255).label_map.ids


def test_255_that_fills_whole_slices_beside_ids_is_unlabelled(tmp_path):
    labels = read(tmp_path, [boxes(1, 255), boxes() + 255, boxes(2)])
    assert (labels.label_map.ids, labels.drawn) == ((0, 1, 2), (0, 2))


@pytest.mark.parametrize("colours", [6, 16, 200])
def test_the_shades_of_a_smoothed_edge_in_a_palette_are_no_classes(tmp_path, colours):
    smoothed = Image.fromarray(COLOURS[boxes(1, 0, 2)]).filter(ImageFilter.GaussianBlur(0.8))
    with pytest.raises(InputError, match="smoothed edges"):
        read(tmp_path, [smoothed.quantize(colours + 4)])


@pytest.mark.parametrize("mode", ["RGBA", "P"])
def test_paint_that_fades_out_ends_where_it_is_half_opaque(tmp_path, mode):
    alpha = np.asarray(WHITE.filter(ImageFilter.GaussianBlur(1)))
    picture = Image.fromarray(np.dstack([np.broadcast_to(COLOURS[1], (24, 32, 3)), alpha]))
    if mode == "P":
        picture = paletted(alpha, COLOURS[1].tobytes() * 256)
        picture.info["transparency"] = bytes(range(256))
    assert np.count_nonzero(read(tmp_path, [picture]).slices[0] != boxes(1)) <= 4  # The corners.


def test_interpolated_ids_are_refused_but_fractions_of_one_object_are_not(tmp_path):
    blurred = np.asarray(WHITE.filter(ImageFilter.GaussianBlur(1)), np.float32) / 255
    assert read(tmp_path / "one", {"0.tif": blurred}).label_map.ids == (0, 1)
    with pytest.raises(InputError, match="nearest neighbour"):
        read(tmp_path / "two", {"0.tif": 2 * blurred})


@pytest.mark.parametrize(
    ("name", "picture"),
    [
        ("0.png", WHITE.filter(ImageFilter.GaussianBlur(1))),
        ("0.png", WHITE.filter(ImageFilter.BoxBlur(1))),
        ("0.jpg", WHITE),
        ("0.jpg", WHITE.convert("RGB")),
    ],
)
def test_a_smoothed_or_jpeg_mask_is_thresholded_with_a_warning(tmp_path, caplog, name, picture):
    labels = read(tmp_path, {name: picture})
    assert labels.label_map.ids == (0, 255)
    assert np.count_nonzero(labels.slices[0] != boxes(1)) <= 4  # The corners.
    assert f"{name} has smoothed edges" in caplog.text


@pytest.mark.parametrize(
    ("name", "picture"),
    [
        ("0.jpg", boxes(128, 255)),
        ("0.jpg", COLOURS[boxes(1)]),
        ("0.png", Image.fromarray(COLOURS[boxes(1)]).filter(ImageFilter.BoxBlur(1))),
        ("0.png", noise((24, 32), np.uint16, top=4096)),
    ],
)
def test_masks_that_no_threshold_repairs_are_refused_with_their_values(tmp_path, name, picture):
    with pytest.raises(InputError, match=rf"{name} holds \d+ .*values \("):
        read(tmp_path, {name: picture})


def test_thin_strokes_are_not_taken_for_smoothed_edges(tmp_path):
    mask = boxes()
    mask[3], mask[9], mask[15] = 60, 120, 180
    labels = read(tmp_path, [mask], unlabelled=0)
    np.testing.assert_array_equal(user_ids(labels, 0), np.where(mask, mask.astype(int), -1))


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        (boxes(), r"Only one class \(id 0\)"),
        (paletted(boxes(255)), r"Only one class \(id 0\)"),
        (paletted(boxes() + 255), "Nothing is labelled"),
    ],
)
def test_too_few_classes_are_refused(tmp_path, mask, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, [mask])


@pytest.mark.parametrize(
    ("mask", "ids", "classes"),
    [
        (boxes(1) > 0, (0, 1), (1,)),
        (boxes(255, dtype=int), (0, 255), (1,)),
        (boxes(4, 255), (0, 4), (1, -1)),
        (boxes(4, -3, dtype=int), (0, 4), (1, -1)),
    ],
)
def test_arrays_follow_the_same_rules(mask, ids, classes):
    for given, axis, shape in (({2: mask}, 1, (24, 3, 32)), (np.stack([mask] * 3), 0, (3, 24, 32))):
        labels = labels_from_arrays(given, shape, axis)
        assert (labels.axis, labels.label_map.ids) == (axis, ids)
        np.testing.assert_array_equal(labels.slices[2], boxes(*classes, dtype=int))


@pytest.mark.parametrize(
    ("masks", "cause"),
    [({}, "Nothing"), ({3: boxes(1)}, "0 to 2"), ({0: boxes(1).T}, "32x24.*24x32")],
)
def test_misplaced_arrays_are_refused(masks, cause):
    with pytest.raises(InputError, match=cause):
        labels_from_arrays(masks, (3, 24, 32))


def test_merging_gives_several_inputs_one_coding():
    first, second = (labels_from_arrays({0: boxes(n, 255)}, (1, 24, 32)) for n in (7, 3))
    merged = merge_label_maps([first, second])
    assert merged[0].label_map.ids == merged[1].label_map.ids == (0, 3, 7)
    np.testing.assert_array_equal(merged[0].slices[0], boxes(2, -1, dtype=int))
    with pytest.raises(InputError, match=r"id 3.*--init_from"):
        merge_label_maps([second], first.label_map)


def test_merging_matches_colours_rather_than_their_numbering(tmp_path):
    red, blue = (read(tmp_path / str(n), [COLOURS[boxes(n)]]) for n in (1, 2))
    for labels, colour in zip(merge_label_maps([red, blue]), COLOURS[1:], strict=True):
        assert labels.label_map.colours[labels.slices[0].max()] == colour.tobytes()


def test_one_class_is_enough_if_the_merged_set_has_two(tmp_path):
    empty = read_labels(write_folder(tmp_path, [boxes()]), blank(), require_two=False)
    assert merge_label_maps([empty], LabelMap((0, 5)))[0].label_map.ids == (0, 5)
    with pytest.raises(InputError, match="Only one class"):
        merge_label_maps([empty, empty])


def test_a_coding_survives_json_and_its_stored_form_is_fixed():
    label_map = LabelMap((0, 2), bytes(PALETTE), by_colour=True)
    assert LabelMap.from_config(json.loads(json.dumps(label_map.to_config()))) == label_map
    assert LabelMap((0, 3)).to_config() == {"ids": [0, 3], "palette": None, "by_colour": False}
