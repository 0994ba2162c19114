"""The table of sizes, and cut-outs."""

import csv

import numpy as np
import pytest
import tifffile
from PIL import Image

from blr_keras.data import LabelMap, open_volume
from blr_keras.evaluation import size_rows, write_cutouts, write_sizes
from blr_keras.evaluation.spreadsheet import as_text
from tests.data.samples import boxes, noise, write_folder, write_nifti

MASKS = np.stack([boxes(1), boxes(1, 2), boxes()])  # A box has 96 pixels.
CODING = LabelMap((0, 3, 7), names={3: "Läsion, links", 7: "=1+1"})


def table(path, source, axis=0):
    write_sizes(path, size_rows("scan", np.moveaxis(MASKS, axis, 0), axis, source, CODING))
    with path.open(encoding="utf-8-sig", newline="") as file:
        return {(row["slice"], row["id"]): row for row in csv.DictReader(file)}


def test_sizes_are_in_the_units_of_the_scan(tmp_path):
    source = open_volume(write_nifti(tmp_path / "a.nii", MASKS))  # 1.5 x 2 x 3 mm.
    rows = table(tmp_path / "sizes.csv", source)
    assert len(rows) == 12
    one, whole = rows["1", "7"], rows["all", "3"]
    assert (one["voxels"], one["area"], one["volume"], one["unit"]) == ("96", "576", "864", "mm³")
    assert one["area_unit"] == "mm²"
    assert (whole["class"], whole["area"], whole["volume"]) == ("Läsion, links", "", "1728")
    assert one["class"] == "'=1+1"
    assert table(tmp_path / "sizes.csv", source, axis=2)["2", "3"]["area"] == str(24 * 3)


def test_a_time_lapse_has_areas_but_no_volumes_and_a_clip_has_neither(tmp_path):
    options = {"imagej": True, "resolution": (4, 2), "metadata": {"axes": "TYX", "unit": "um"}}
    tifffile.imwrite(tmp_path / "a.tif", MASKS, **options)
    row = table(tmp_path / "a.csv", open_volume(tmp_path / "a.tif"))["0", "3"]
    assert (row["area"], row["volume"], row["unit"]) == ("12", "", "µm²")
    row = table(tmp_path / "b.csv", open_volume(write_folder(tmp_path / "b", MASKS)))["1", "3"]
    assert (row["file"], row["voxels"], row["area"], row["unit"]) == ("00001.png", "96", "", "")


@pytest.mark.parametrize("name", ["=cmd", "+1", "-a", "@x", "007", "1-2", "1e5", "MARCH1", "TRUE"])
def test_names_that_a_spreadsheet_would_change_are_marked_as_text(name):
    assert as_text(name) == "'" + name
    assert as_text(f"cell {name}") == f"cell {name}"


def test_cutouts_keep_the_objects_pixels_and_clear_the_rest(tmp_path):
    frames = noise((3, 24, 32, 3))
    write_cutouts(tmp_path / "out", MASKS, open_volume(write_folder(tmp_path / "in", frames)))
    cutouts = np.stack([Image.open(path) for path in sorted((tmp_path / "out").iterdir())])
    np.testing.assert_array_equal(cutouts[..., 3], 255 * (MASKS > 0))
    np.testing.assert_array_equal(cutouts[..., :3], frames * (MASKS > 0)[..., None])


def test_a_cutout_of_one_object_is_soft_at_its_edge_alone(tmp_path):
    source = open_volume(write_folder(tmp_path / "in", noise((1, 40, 60, 3))))
    first = np.tile(np.interp(np.arange(60), [16, 23], [0.8, 0.2]), (40, 1))
    first[20, 40] = 0.9  # A speck, which the masks no longer have.
    second = np.where(np.arange(60) >= 50, 1 - first, 0)
    probabilities = np.stack([1 - first - second, first, second], axis=-1)[None]
    masks = probabilities.argmax(axis=-1)
    masks[0, 20, 40] = 0
    write_cutouts(tmp_path / "one", masks, source, probabilities, only=1)
    alpha = np.asarray(Image.open(tmp_path / "one/00000.png"))[20, :, 3]
    assert (alpha[:16] == 255).all() and (alpha[24:] == 0).all()
    np.testing.assert_allclose(alpha[18:22], 255 * first[20, 18:22], atol=1)
    write_cutouts(tmp_path / "all", masks, source, probabilities)
    assert Image.open(tmp_path / "all/00000.png").getpixel((58, 20))[3] == 255
