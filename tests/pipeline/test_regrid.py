import dataclasses
import itertools

import nibabel
import numpy as np
import pytest

from blr_keras import data
from blr_keras.pipeline import prepared_input
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.regrid import Regridding
from blr_keras.training.case import Case
from blr_keras.training.planning.volume_grid import find_usual_grid
from tests import scans

GRID = Grid(downsampling=(1, 1, 1), orientation="RAS", spacing=(1, 1, 1), unit="mm")
ORIENTATIONS = [
    "".join(axes)
    for letters in itertools.product("RL", "AP", "SI")
    for axes in itertools.permutations(letters)
]


def open_scan(folder, spacing, unit):
    image = nibabel.Nifti1Image(scans.scan(0)[0], np.diag([*[spacing] * 3, 1]))
    image.header.set_xyzt_units(unit)
    nibabel.save(image, folder / f"{unit}.nii")
    return data.open_volume(folder / f"{unit}.nii")


@pytest.mark.parametrize("axes", ORIENTATIONS[::5])
def test_any_orientation_reaches_the_grid_and_comes_back_along_any_axis(tmp_path, axes):
    volume = scans.scan(0)[0]
    scans.save(tmp_path / "scan.nii", volume, axes=axes)
    source = data.open_volume(tmp_path / "scan.nii")
    regridding = Regridding.for_source(source, GRID)
    slices = prepared_input.read_slices(source, regridding)
    np.testing.assert_array_equal(slices.to_array()[..., 0], volume)
    for axis in range(3):
        found = regridding.to_input(slices, axis).to_array()
        np.testing.assert_array_equal(found, np.moveaxis(source.read(), axis, 0))


@pytest.mark.parametrize("grid_unit", ["mm", None])  # A model of format 2 has none.
@pytest.mark.parametrize(("spacing", "unit"), [(0.002, "meter"), (2, "mm"), (2000, "micron")])
def test_a_spacing_counts_in_its_unit(tmp_path, caplog, spacing, unit, grid_unit):
    grid = dataclasses.replace(GRID, unit=grid_unit)
    assert prepared_input.from_source(
        open_scan(tmp_path, spacing, unit), grid
    ).regridding.shape == (
        32,
        40,
        24,
    )
    assert "far from" not in caplog.text


def test_a_spacing_far_from_the_models_gets_a_warning(tmp_path, caplog):
    prepared_input.from_source(open_scan(tmp_path, 0.001, "mm"), GRID)
    assert "0.001x0.001x0.001 mm, and far from the model's 1x1x1 mm" in caplog.text


def test_a_set_in_several_units_gets_one_grid(tmp_path):
    kinds = [(2, "mm"), (2000, "micron"), (0.002, "meter")]
    cases = [Case("scan", open_scan(tmp_path, *each), None) for each in kinds]
    grid = find_usual_grid(cases)
    assert {Regridding.for_source(case.source, grid).shape for case in cases} == {(16, 20, 12)}
