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
