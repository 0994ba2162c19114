import json

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from blr_keras.data import LabelMap, open_volume, read_labels, write_masks
from blr_keras.errors import InputError
from blr_keras.evaluation import evaluate, open_ground_truth, score
from blr_keras.evaluation.measures import boundary_f, jaccard
from tests.data.samples import FORMATS, blank, boxes, paletted, write_folder, write_volume
from tests.real_data import real_data

BINARY = LabelMap((0, 1))


def assert_agrees_with_vos_benchmark(folder, predicted, true):
    oracle = pytest.importorskip("vos_benchmark.evaluator").Evaluator()
    for ours, theirs in zip(predicted, true, strict=True):
        oracle.feed_frame(ours * (ours != 255), theirs * (theirs != 255))
    js, fs = oracle.conclude()
    scores = evaluate(
        write_folder(folder / "predicted", map(paletted, predicted)),
        write_folder(folder / "true", map(paletted, true)),
    )
    assert scores.objects.keys() == js.keys()
    assert 0 < scores.j < 0.99
    for id_, each in scores.objects.items():
        assert (each.j, each.f) == pytest.approx((js[id_] / 100, fs[id_] / 100), abs=1e-6)


@pytest.mark.parametrize("shape", [(4, 31, 17), (4, 120, 333), (3, 400, 9)])
def test_j_and_f_agree_with_vos_benchmark_on_random_blobs(tmp_path, shape):
    fields = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(2, *shape)), 3, axes=(2, 3)
    )
    true, predicted = (
        np.digitize(field / field.std(), (0, 0.8)).astype(np.uint8)
        for field in (fields[0], fields[0] + 0.6 * fields[1])
    )
    predicted[1], true[2, :5] = 0, 255
    assert_agrees_with_vos_benchmark(tmp_path, predicted, true)


@pytest.mark.parametrize(
    "folder", ["DAVIS2016/Annotations/480p/tennis", "DAVIS2017/Annotations/480p/bmx-trees"]
)
def test_j_and_f_agree_with_vos_benchmark_on_real_masks_of_a_later_frame(tmp_path, folder):
    def load(index):
        image = Image.open(real_data(folder) / f"{index:05d}.png")
        return np.asarray(image) if image.mode == "P" else np.asarray(image) // 255

    frames = range(0, 65, 13)
    assert_agrees_with_vos_benchmark(tmp_path, [load(n + 2) for n in frames], [*map(load, frames)])


def test_empty_masks_score_1_against_each_other_and_0_against_an_object():
    empty, box = boxes() > 0, boxes(1) > 0
    assert jaccard(empty, empty) == boundary_f(empty, empty) == boundary_f(~empty, ~empty) == 1
    assert jaccard(empty, box) == boundary_f(empty, box) == boundary_f(box, empty) == 0


def test_scores_of_a_worked_example(tmp_path):
    write_folder(tmp_path, {f"{n}.png": boxes(1, 1) for n in (0, 1, 3)})
    masks = np.stack([boxes(), boxes(1), boxes(1), boxes(1, 1)])
    scores = score(masks, BINARY, open_ground_truth(tmp_path, blank(4)), exclude=[0])
    assert scores.j_by_slice == {0: 0, 1: 0.5, 3: 1}
    as_json = json.loads(json.dumps(scores.to_json()))
    assert (as_json["j"], as_json["frames"], as_json["objects"]["1"]["j"]) == (0.75, 2, 0.75)
    assert as_json["dice"] == pytest.approx(2 * 3 / (3 + 4))
    assert as_json["two_class_iou"] == pytest.approx((0.5 + 576 / 672 + 1 + 1) / 4)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("axis", [0, 1])
def test_files_score_as_the_array_does_even_if_cut_short(tmp_path, kind, axis):
    path = write_volume(tmp_path / "truth", kind, np.stack([boxes(255, 255)] * 4))
    source, masks = open_volume(path, max_frames=3), np.stack([boxes(1), boxes(1, 1), boxes(0, 1)])
    output = tmp_path / f"out{source.suffix}"
    write_masks(output, masks, source, BINARY)
    scores = evaluate(output, path, exclude=[1], axis=axis)
    assert scores == score(masks, BINARY, open_ground_truth(path, source), exclude=[1], axis=axis)
    assert scores.dice == pytest.approx(2 / 3 if axis == 0 else 0.8)


def test_colour_masks_are_matched_by_colour(tmp_path):
    colours = np.array([[0, 0, 0], [250, 9, 9], [9, 9, 250]], np.uint8)
    truth = write_folder(tmp_path / "truth", [colours[boxes(1, 2)]])
    source = open_volume(truth)
    labels = read_labels(write_folder(tmp_path / "red", [colours[boxes(1)]]), source)
    write_masks(tmp_path / "out", labels.slices.values(), source, labels.label_map)
    assert sorted(each.j for each in evaluate(tmp_path / "out", truth).objects.values()) == [0, 1]


def test_predicted_ids_that_the_truth_lacks_give_a_warning(tmp_path, caplog):
    truth = open_ground_truth(write_folder(tmp_path, [boxes(1)]), blank(1))
    assert score(boxes(1)[None], LabelMap((0, 2)), truth).j == 0
    assert "ids 2 are not among" in caplog.text


def test_a_gap_in_the_prediction_is_refused(tmp_path):
    truth = write_folder(tmp_path / "truth", [boxes(1)] * 3)
    write_folder(tmp_path / "out", {"00000.png": boxes(1), "00002.png": boxes(1)})
    with pytest.raises(InputError, match=r"00001\.png has no frame"):
        evaluate(tmp_path / "out", truth)


def test_truth_that_cannot_give_a_score_is_refused(tmp_path):
    with pytest.raises(InputError, match="shows no object"):
        open_ground_truth(write_folder(tmp_path, [boxes()]), blank(), require_objects=True)
    with pytest.raises(InputError, match=r"24x32.*20x32"):
        open_ground_truth(tmp_path, blank(3, 20, 32))
    truth, masks = (
        open_ground_truth(write_folder(tmp_path, [boxes(1)]), blank()),
        np.stack([boxes()] * 3),
    )
    with pytest.raises(InputError, match="--exclude_frames"):
        score(masks, BINARY, truth, exclude=[0])
    with pytest.raises(InputError, match="only some slices of axis 0"):
        score(masks, BINARY, truth, axis=2)
