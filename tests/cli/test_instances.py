"""Numbered objects in `measure` and `evaluate`."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from pycocotools import coco, cocoeval, mask

from blr_keras.data import LabelMap, open_volume, write_masks
from blr_keras.data.labels.label_map import INSTANCES
from blr_keras.evaluation import open_ground_truth, score, score_instances
from tests.cli.test_measure import MASKS, VOXELS, read
from tests.data.samples import blank, cells, write_folder, write_nifti

CELLS = cells((24, 36, 48), radius=7)  # 24 that touch.


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def spoiled(ids, seed):
    """Shifted and numbered otherwise, with two objects joined, one lost and one made up."""
    rng = np.random.default_rng(seed)
    numbers = np.insert(rng.permutation(ids.max()) + 1, 0, 0)
    numbers[2], numbers[5] = numbers[1], 0
    found = np.roll(numbers[ids], (seed % 2, 1, 1 + seed // 2), (0, 1, 2))
    found[:2, :3, :3] = 99
    return found.astype(np.uint16)


def as_coco(ids):
    picture, data = ids.reshape(-1, ids.shape[-1]), coco.COCO()
    encoded = [mask.encode(np.asfortranarray(picture == x, np.uint8)) for x in np.unique(ids)[1:]]
    shared = {"image_id": 1, "category_id": 1, "iscrowd": 0, "score": 1, "area": 1}
    data.dataset = {
        "images": [{"id": 1, "height": len(picture), "width": picture.shape[1]}],
        "categories": [{"id": 1}],
        "annotations": [{"id": i, "segmentation": x, **shared} for i, x in enumerate(encoded, 1)],
    }
    data.createIndex()
    return data


@pytest.mark.parametrize("seed", range(3))
def test_f1_and_panoptic_quality_agree_with_the_matches_of_pycocotools(seed, command):
    found = spoiled(CELLS, seed)
    reference = cocoeval.COCOeval(as_coco(CELLS), as_coco(found), "segm")
    reference.params.iouThrs = np.array([0.5 + 1e-9])
    reference.evaluate()
    partners, overlaps = reference.evalImgs[0]["dtMatches"][0].astype(int), reference.ious[1, 1]
    matched = [overlaps[own, other - 1] for own, other in enumerate(partners) if other]
    assert 0 < len(matched) < 23
    np.save("a.npy", found)
    np.save("b.npy", CELLS)
    scores = json.loads(command("evaluate", "--prediction=a.npy", "--truth=b.npy", "--json").out)
    assert scores["f1"] == pytest.approx(2 * len(matched) / sum(overlaps.shape))
    assert scores["panoptic_quality"] == pytest.approx(2 * sum(matched) / sum(overlaps.shape))


def test_small_objects_and_unlabelled_voxels_do_not_count():
    true, found = np.zeros((2, 1, 4, 20), int)
    true[..., :4], found[..., :6], found[0, 0, 10], true[..., 4:6] = 7, 1, 2, -1
    assert score_instances(found, true).f1 == 2 / 3
    assert score_instances(found, true, min_size=2).panoptic_quality == 1


def test_truth_that_does_not_follow_objects_through_the_volume_is_scored_by_slice(command):
    np.save("a.npy", CELLS)
    shuffled = [np.insert(np.random.default_rng(i).permutation(24) + 1, 0, 0) for i in range(24)]
    np.save("anew.npy", [numbers[ids] for numbers, ids in zip(shuffled, CELLS, strict=True)])
    write_folder(Path("few"), {"6.png": CELLS[6], "18.png": CELLS[18]})
    for truth, count in (("anew.npy", sum(len(np.unique(x)) - 1 for x in CELLS)), ("few", 24)):
        text = command("evaluate", "--prediction=a.npy", f"--truth={truth}").out
        assert text.startswith(f"F1 1.000, panoptic quality 1.000 ({count} matches")
    np.save("apart.npy", np.load("anew.npy") * (cells(CELLS.shape, radius=4.5) > 0))
    assert command("measure", "--masks=apart.npy").out.startswith("24 objects")


def test_the_masks_of_a_video_are_scored_frame_by_frame(command):
    frames = np.stack([CELLS[6]] * 3)
    source = open_volume(write_folder(Path("in"), np.zeros((*frames.shape, 3), np.uint8)))
    write_masks("found", frames, source, INSTANCES.for_masks(frames))
    line = "evaluate", "--prediction=found", "--truth=found"
    assert "(36 matches" in command(*line).out
    assert "(12 matches" in command(*line, "--nofilm").out


def test_a_folder_of_cases_is_scored_as_instances_even_where_one_has_few(command):
    for folder in ("found", "true"):
        Path(folder).mkdir()
        np.save(f"{folder}/a.npy", CELLS)
        np.save(f"{folder}/b.npy", MASKS * (1 + (folder == "found")))
    lines = command("evaluate", "--prediction=found", "--truth=true").out.splitlines()
    assert lines[-1].split() == ["All", "1.0000", "1.0000", "26", "26", "26"]


def test_the_labelled_planes_of_all_axes_are_left_out_of_scores():
    true = np.sign(MASKS)
    found = true.copy()
    found[2], found[:, 4], found[:, :, 22] = 1, 0, 0
    np.save("b.npy", true)
    truth = open_ground_truth("b.npy", blank(*true.shape))
    scores = score(found, LabelMap((0, 1)), truth, exclude=[2], other_planes={1: [4], 2: [22]})
    assert (scores.j, scores.f, scores.dice) == (1, 1, 1)


def test_split_separates_touching_objects_and_keeps_their_classes(command):
    classes = np.where(CELLS % 4 == 1, 9, 4).astype(np.uint8) * (CELLS > 0)
    np.save("a.npy", classes)
    assert command("measure", "--masks=a.npy").out.startswith("2 objects")
    command("measure", "--masks=a.npy", "--split", "--objects=a.csv", "--instances=b.npy")
    numbers = np.load("b.npy")
    assert score_instances(numbers, CELLS).f1 == 1
    assert read("class") == [str(classes[numbers == int(x)].max()) for x in read("object")]


@pytest.mark.parametrize("flag", ["--nosplit", "--label_kind=instances", "--film"])
def test_min_size_leaves_out_small_objects(command, flag):
    np.save("a.npy", MASKS)
    command("measure", "--masks=a.npy", "--min_size=33", "--objects=a.csv", flag)
    assert sum(map(int, read("voxels"))) == VOXELS[0] + VOXELS[2]


def test_the_pieces_of_an_id_are_one_object_only_if_the_flag_says_so(command):
    ids = cells((12, 60, 60), step=6, radius=3).astype(np.uint8)  # 200 small ones, in eight bits.
    ids[0, 0, 0] = 200
    tifffile.imwrite("a.tif", ids)
    assert command("measure", "--masks=a.tif").out.startswith("201 objects")
    command("measure", "--masks=a.tif", "--objects=a.csv", "--label_kind=instances")
    assert list(map(int, read("voxels"))) == np.bincount(ids.ravel())[1:].tolist()


def test_a_folder_of_masks_gives_one_table_with_a_column_for_the_file(command):
    for folder in ("masks", "scans"):
        Path(folder).mkdir()
        write_nifti(Path(folder, "ann.nii"), np.sign(MASKS) * (1 + (folder == "scans")))
        write_nifti(Path(folder, "bob.nii"), np.sign(MASKS * (MASKS == 3)))
    command("measure", "--masks=masks", "--objects=a.csv")
    assert read("file") == [*["ann.nii"] * 3, *["bob.nii"] * 2]
    command("measure", "--masks=masks", "--input=scans", "--objects=b.csv")
    assert read("mean_intensity", "b.csv") == [*"22211"]
    assert "one input" in command("measure", "--masks=masks", "--mesh=a.stl", status=1).err


def test_pictures_are_measured_apart_if_their_sizes_or_numbers_or_the_flag_say_so(command):
    write_folder(Path("sizes"), {"a.png": MASKS[2], "b.png": MASKS[4, :22]})
    write_folder(Path("alike"), {"a.png": MASKS[2], "b.png": MASKS[4]})
    for name, flags in (("sizes", []), ("alike", ["--by_file"])):
        command("measure", f"--masks={name}", "--objects=a.csv", "--overwrite", *flags)
        assert read("file") == [*["a.png"] * 3, "b.png"]
    write_folder(Path("cells"), {"a.tif": CELLS[6], "b.tif": CELLS[6, ::-1]})
    command("measure", "--masks=cells", "--objects=b.csv")
    assert read("file", "b.csv") == [*["a.tif"] * 12, *["b.tif"] * 12]


def test_a_file_for_each_class_needs_no_input(command):
    Path("organs").mkdir()
    for name, id_ in {"liver": 3, "spleen": 5, "absent": 9}.items():
        write_nifti(Path("organs", f"{name}.nii.gz"), np.uint8(id_ == MASKS))
    command("measure", "--masks=organs", "--objects=a.csv", "--mesh=a.obj", "--instances=a.nii")
    assert read("class") == ["liver", "spleen", "liver"]
    assert read("volume") == [str(9 * count) for count in VOXELS]
