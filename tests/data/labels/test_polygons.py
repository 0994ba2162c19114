"""labelme and COCO."""

import base64
import io
import json
import time
import tracemalloc

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as coco_masks
from skimage import draw

from blr_keras.data import LabelRules, merge_label_maps, open_volume, read_labels, write_masks
from blr_keras.errors import InputError
from tests.data.samples import blank, boxes, noise, user_ids, write_folder

BOX = [[2, 4], [9, 4], [9, 15], [2, 15]]  # The first of `boxes`, through its pixels' centres.


def shape(label, points=BOX, kind="polygon", **more):
    return {"label": label, "points": points, "shape_type": kind, **more}


def write_labelme(path, shapes, encoding="utf-8", **changes):
    content = {
        "shapes": shapes,
        "imagePath": f"{path.stem}.png",
        "imageHeight": 24,
        "imageWidth": 32,
    }
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(content | changes, ensure_ascii=False), encoding)
    return path


def write_coco(path, outlines, categories=(4, 9), **changes):
    """Gives frames 1, 2, ... one outline each."""
    names = [f"C:\\data\\{index:05d}.jpg" for index in range(len(outlines) + 1)]
    content = {
        "images": [
            {"id": 70 - n, "file_name": f, "height": 24, "width": 32} for n, f in enumerate(names)
        ],
        "categories": [{"id": id_, "name": f"thing {id_}"} for id_ in categories],
        "annotations": [
            {"image_id": 69 - n, "category_id": categories[n % 2], "segmentation": outline}
            for n, outline in enumerate(outlines)
        ],
    }
    path.write_text(json.dumps(content | changes))
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_labelme_files_beside_the_frames_give_named_classes(tmp_path, encoding):
    source = open_volume(write_folder(tmp_path, noise((4, 24, 32))))
    patch = io.BytesIO()
    Image.fromarray(np.ones((12, 8), np.uint8)).save(patch, "png")
    pasted = shape(
        "Äpfel", [[22, 4], [29, 15]], "mask", mask=base64.b64encode(patch.getvalue()).decode()
    )
    write_labelme(
        tmp_path / "00001.json",
        [shape("pear"), shape("Äpfel", [[19, 15], [12, 4]], "rectangle")],
        encoding,
    )
    write_labelme(
        tmp_path / "other name.json",
        [shape("__ignore__"), pasted],
        encoding,
        imagePath="..\\a\\00003.png",
    )
    (tmp_path / "notes.json").write_text("{}")
    labels = read_labels(tmp_path, source)
    assert (labels.drawn, labels.label_map.names) == ((1, 3), {1: "pear", 2: "Äpfel"})
    np.testing.assert_array_equal(user_ids(labels, 1), boxes(1, 2))
    np.testing.assert_array_equal(user_ids(labels, 3), boxes(-1, 0, 2, dtype=int))


def test_labelmes_polygons_and_circles_agree_with_scikit_image(tmp_path):
    corners, expected = [[1.5, 2], [14, 5.2], [6, 21]], np.zeros((24, 32), int)
    expected[draw.polygon(*np.transpose(corners)[::-1])], expected[draw.disk((12, 23), 6.4)] = 1, 2
    path = write_labelme(
        tmp_path / "0.json", [shape("a", corners), shape("b", [[23, 12], [23, 18]], "circle")]
    )
    found = user_ids(read_labels(path, blank()), 0)
    assert (found == expected)[expected > 0].mean() > 0.95 and (found != expected).sum() < 35


def test_named_classes_match_by_name_across_inputs_and_through_written_masks(tmp_path):
    write_labelme(tmp_path / "a" / "0.json", [shape("dog")])
    write_labelme(tmp_path / "b" / "0.json", [shape("cat")])
    dog, cat = merge_label_maps([read_labels(tmp_path / name, blank()) for name in "ab"])
    assert [each.label_map.names[user_ids(each, 0).max()] for each in (dog, cat)] == ["dog", "cat"]
    source = open_volume(write_folder(tmp_path / "in", [boxes()]))
    write_masks(tmp_path / "out", [boxes(1, 2)], source, dog.label_map)
    assert read_labels(tmp_path / "out", source).label_map.names == dog.label_map.names


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"imageHeight": 12}, "12x32.*24x32"),
        ({"shapes": [shape("a", kind="blob")]}, "unknown type 'blob'"),
        ({"shapes": [shape("a", [[1, None]])]}, "not as labelme has it"),
        ({"shapes": [{"points": BOX}]}, "'label' is missing"),
    ],
)
def test_a_bad_labelme_file_is_named_unless_its_frame_is_not_picked(tmp_path, changes, cause):
    write_labelme(tmp_path / "0.json", [shape("a")])
    write_labelme(tmp_path / "1.json", **{"shapes": [], **changes})
    with pytest.raises(InputError, match=rf"1\.json.*{cause}"):
        read_labels(tmp_path, blank())
    assert read_labels(tmp_path, blank(), LabelRules(frames=[0])).drawn == (0,)


def test_truncated_json_is_refused_but_stray_json_among_masks_is_not_read(tmp_path):
    write_labelme(tmp_path / "0.json", [shape("a")])
    (tmp_path / "1.json").write_text('{"shapes": [')
    with pytest.raises(InputError, match=r"1\.json is not valid JSON"):
        read_labels(tmp_path, blank())
    assert read_labels(write_folder(tmp_path, {"2.png": boxes(1)}), blank()).drawn == (2,)


def test_cocos_polygons_and_both_kinds_of_runs_give_the_categories_ids(tmp_path):
    compressed = coco_masks.encode(np.asfortranarray(boxes(0, 1)))
    changes = np.flatnonzero(np.diff(boxes(1).ravel("F"), prepend=0, append=2))
    outlines = [
        [[2, 4, 10, 4, 10, 16, 2, 16], [22, 4, 30, 4, 30, 16, 22, 16]],
        {"size": [24, 32], "counts": compressed["counts"].decode()},
        {"size": [24, 32], "counts": np.diff(changes, prepend=0).tolist()},
    ]
    write_coco(tmp_path / "instances.json", outlines)
    labels = read_labels(tmp_path, blank(5))
    assert (labels.drawn, labels.label_map.names) == ((1, 2, 3), {4: "thing 4", 9: "thing 9"})
    found = [user_ids(labels, index) for index in labels.drawn]
    np.testing.assert_array_equal(found, [boxes(4, 0, 4), boxes(0, 9), boxes(4)])


@pytest.mark.parametrize(("categories", "ids"), [((0, 1), (0, 1, 2)), ((3, 255), (0, 3, 255))])
def test_a_coco_category_is_never_taken_for_background_or_void(tmp_path, categories, ids):
    path = write_coco(tmp_path / "a.json", [[np.ravel(BOX).tolist()]] * 2, categories)
    assert read_labels(path, blank()).label_map.ids == ids


@pytest.mark.parametrize(
    ("outline", "cause"),
    [
        ([], "at most a box"),
        ([[1, 2, 3, 4]], "holds no annotations"),
        ([[1, 2, 3, 4, 5, 6, 7]], "pairs of x and y"),
        ({"size": [24, 32], "counts": [800, -32]}, "do not fill"),
        ({"size": [24, 32], "counts": "0P"}, "damaged"),
        ([[0, 0, 32, 24] * 10_000] * 2, "pixels long"),
        ({"size": [24, 32], "counts": [5, 9000]}, "do not fill"),
        ({"size": [24, 32], "counts": "0`d0"}, "not as the COCO format has it"),
        ({"size": [24, 32], "counts": "55"}, "not as the COCO format has it"),
        ({"size": [32, 24], "counts": [768]}, "size"),
    ],
)
def test_a_bad_coco_outline_is_refused(tmp_path, outline, cause):
    with pytest.raises(InputError, match=rf"a\.json.*{cause}"):
        read_labels(write_coco(tmp_path / "a.json", [outline]), blank())


@pytest.mark.parametrize("stray", [[], [5, 5], [5, 5, 20, 20]])
def test_a_polygon_of_fewer_than_three_points_is_skipped(tmp_path, caplog, stray):
    box = [2, 4, 10, 4, 10, 16, 2, 16]
    labels = read_labels(write_coco(tmp_path / "a.json", [[stray, box], [stray]]), blank())
    assert labels.drawn == (1,) and "Skipped 2 polygon" in caplog.text
    np.testing.assert_array_equal(user_ids(labels, 1), boxes(4))
    shapes = [shape("a", np.reshape(stray, (-1, 2)).tolist()), shape("b")]
    labels = read_labels(write_labelme(tmp_path / "0.json", shapes), blank())
    assert labels.label_map.names == {1: "b"}
    np.testing.assert_array_equal(user_ids(labels, 0), boxes(1))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("seed", range(5))
def test_coco_outlines_cover_the_pixels_that_pycocotools_gives(tmp_path, seed):
    polygon = np.random.default_rng(seed).uniform(-20, 50, 40).tolist()
    (encoded,) = coco_masks.frPyObjects([polygon], 24, 32)
    outlines = [[polygon], {"size": [24, 32], "counts": encoded["counts"].decode()}]
    labels = read_labels(write_coco(tmp_path / "a.json", outlines), blank())
    for index in (1, 2):
        np.testing.assert_array_equal(user_ids(labels, index) > 0, coco_masks.decode(encoded))


def test_a_polygon_that_reaches_far_beyond_the_picture_is_clipped(tmp_path):
    far, heights = 900_000, [4, 16] + [16] * 198
    polygon = [-far, 4] + [n for y in heights for n in (far, y)] + [-far, 16, far, 16] * 99
    labels = read_labels(write_coco(tmp_path / "a.json", [[[*polygon, -far, 16]]]), blank())
    np.testing.assert_array_equal(user_ids(labels, 1).T, [boxes(4)[:, 2]] * 32)


def test_a_huge_circle_is_drawn_only_where_the_picture_is(tmp_path):
    path = write_labelme(tmp_path / "0.json", [shape("a", [[-899_990, 9], [10.5, 9]], "circle")])
    start = time.process_time()
    found = user_ids(read_labels(path, blank()), 0)
    assert time.process_time() - start < 3
    np.testing.assert_array_equal(found, [np.arange(32) <= 10] * 24)


def test_a_thousand_small_objects_take_the_memory_of_a_few_pictures(tmp_path):
    corners = [(x, y) for x in range(0, 1600, 40) for y in range(0, 1000, 40)]
    squares = [[x, y, x + 9, y, x + 9, y + 9, x, y + 9] for x, y in corners]
    path = write_coco(
        tmp_path / "a.json",
        [],
        images=[{"id": 1, "file_name": "0.png", "height": 1080, "width": 1920}],
        annotations=[{"image_id": 1, "category_id": 4, "segmentation": [s]} for s in squares],
    )
    tracemalloc.start()
    try:
        labels = read_labels(path, blank(1, 1080, 1920), LabelRules(frames=[0], unlabelled=9))
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()
    assert labels.slices[0].sum() == 81_000


def test_a_mask_shape_far_larger_than_its_picture_is_refused_unread(tmp_path):
    patch = io.BytesIO()
    Image.new("1", (2000, 2000)).save(patch, "png")
    huge = shape("a", kind="mask", mask=base64.b64encode(patch.getvalue()).decode())
    with pytest.raises(InputError, match="far larger"):
        read_labels(write_labelme(tmp_path / "0.json", [huge]), blank())
