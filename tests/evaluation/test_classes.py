"""Which voxels and classes are scored: ignored labels, absent objects, and scribbles' ids."""

import json

import numpy as np
import pytest
from sklearn.metrics import f1_score

from blr_keras.data import LabelMap, LabelRules
from blr_keras.evaluation import open_ground_truth, score
from blr_keras.evaluation.by_case import DiceTable, dice
from tests.data.samples import blank, boxes, noise, paletted, write_folder, write_nifti


def scores_of(folder, predicted, true, unlabelled=None, ids=None):
    """Scores one slice of ids as `train` does."""
    np.save(folder / "true.npy", true[None])
    rules = LabelRules(unlabelled=unlabelled)
    ground_truth = open_ground_truth(folder / "true.npy", blank(1), rules=rules)
    ids = ids or tuple(np.unique(predicted))
    return score(np.searchsorted(ids, predicted)[None], LabelMap(ids), ground_truth)


def write_cases(folder, cases):
    """Takes the prediction and the ground truth of each case, and returns the flags for them."""
    for side, name in enumerate(("prediction", "truth")):
        (folder / name).mkdir()
        for case, masks in cases.items():
            write_nifti(folder / name / f"{case}.nii", np.stack([masks[side]] * 2))
    return f"--prediction={folder / 'prediction'}", f"--truth={folder / 'truth'}"


@pytest.mark.parametrize("predicted", [boxes(1), boxes(1, 1), boxes(1, 2)])
def test_whatever_is_predicted_on_ignored_voxels_costs_nothing(tmp_path, predicted):
    scores = scores_of(tmp_path, predicted, boxes(1, 2), unlabelled=2)
    assert list(scores.objects) == [1]
    assert scores.j == scores.f == scores.dice == scores.two_class_iou == 1


def test_the_void_of_davis_is_background_for_j_but_is_left_out_of_dice(tmp_path):
    truth = open_ground_truth(write_folder(tmp_path, [paletted(boxes(1, 255))]), blank(1))
    scores = score(boxes(1, 1)[None], LabelMap((0, 1)), truth)
    assert (scores.j, scores.dice) == (0.5, 1)


@pytest.mark.parametrize("seed", range(4))
def test_both_ways_to_dice_agree_with_scikit_learn(tmp_path, seed):
    predicted, true = noise((24, 32), top=4, seed=seed), noise((24, 32), int, 4, seed + 9) - 1
    known = true >= 0
    expected = f1_score(true[known], predicted[known], labels=[1, 2, 3], average=None)
    expected = pytest.approx(dict(enumerate(expected, start=1)))
    assert dice(predicted, true, LabelMap(tuple(range(5)))) == expected
    scores = scores_of(tmp_path, predicted, true, ids=tuple(range(5)))
    assert {id_: each.dice for id_, each in scores.objects.items()} == expected


def test_a_case_without_objects_has_no_scores_unless_one_is_predicted(tmp_path):
    as_json = scores_of(tmp_path, boxes(), boxes(), ids=(0, 1)).to_json()
    assert (as_json["objects"], as_json["dice"]) == ({}, None)
    scores = scores_of(tmp_path, boxes(1), boxes())
    assert scores.j == scores.dice == 0 and scores.two_class_iou < 0.5


@pytest.mark.parametrize(
    ("true", "unlabelled"),
    [(boxes(1, 1) + 1, None), (boxes(1, 1) + 1, 0), (boxes(1, 1), 0), (boxes(255, 255), None)],
)
def test_the_lowest_id_of_scribbles_is_the_background(tmp_path, true, unlabelled):
    scores = scores_of(tmp_path, boxes(1) + 1, true, unlabelled)
    assert (len(scores.objects), scores.j) == (1, 0.5)
    assert scores.two_class_iou == pytest.approx((0.5 + 576 / 672) / 2)
    assert dice(boxes(1), boxes(1, 1), LabelMap((1, 2))) == {2: pytest.approx(2 / 3)}


def test_zeros_are_ignored_only_in_ground_truth_that_is_scribbled_too(tmp_path):
    assert scores_of(tmp_path, boxes(1, 0, 1) + 1, boxes(2, 1), unlabelled=0).dice == 1
    assert scores_of(tmp_path, boxes(1, 0, 1) + 1, boxes(2), unlabelled=0).j == 0.5


def test_all_of_several_classes_without_a_zero_are_scored(tmp_path):
    scores = scores_of(tmp_path, boxes(1) + 1, boxes(1, 2) + 1)
    assert list(scores.objects) == [1, 2, 3] and scores.two_class_iou < 0.7


def test_a_folder_is_scored_as_nnu_net_scores_it(tmp_path, command):
    cases = {
        "a": (boxes(1, 1), boxes(1, 3)),
        "empty": (boxes(), boxes()),
        "extra": (boxes(1, 2), boxes(1)),
        "ignored": (boxes(1), boxes() + 3),
    }
    flags = write_cases(tmp_path, cases)
    labels = {"background": 0, "liver": 1, "tumour": 2, "ignore": 3}
    (tmp_path / "dataset.json").write_text(json.dumps({"labels": labels}))
    table = json.loads(command("evaluate", *flags, "--json").out)
    expected = {"a": {"1": 1}, "empty": {}, "extra": {"1": 1, "2": 0}, "ignored": {}}
    assert (table["by_case"], table["dice"]) == (expected, 0.5)
    one_case = [f"{flag}/a.nii" for flag in flags]
    assert json.loads(command("evaluate", *one_case, "--json").out)["dice"] == 1
    (tmp_path / "dataset.json").unlink()
    assert json.loads(command("evaluate", *one_case, "--unlabelled_id=3", "--json").out)["j"] == 1
    assert "no object" in command("evaluate", *(f"{f}/empty.nii" for f in flags), status=1).err


def test_all_cases_of_a_folder_have_the_same_background(tmp_path, command):
    flags = write_cases(tmp_path, {"a": [boxes(1) + 1] * 2, "b": [boxes() + 1] * 2})
    table = json.loads(command("evaluate", *flags, "--json").out)
    assert table["by_case"] == {"a": {"2": 1}, "b": {}}


def test_the_pictures_of_a_2d_data_set_are_scored_as_cases(tmp_path, command):
    predicted = write_folder(tmp_path / "out", {"a.png": boxes(1), "b.png": boxes()[:20]})
    true = write_folder(tmp_path / "labelsTs", {"a.png": boxes(1), "b.png": boxes(1)[:20]})
    printed = command("evaluate", f"--prediction={predicted}", f"--truth={true}", "--json").out
    assert json.loads(printed)["by_case"] == {"a": {"1": 1}, "b": {"1": 0}}


@pytest.mark.parametrize("cases", [{}, {"a": {}}])
def test_a_table_may_have_no_class(cases):
    table = DiceTable(cases, {})
    assert table.to_json()["dice"] is None and table.lines()[-1].split() == ["Mean", "-"]
