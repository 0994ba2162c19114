import dataclasses
import itertools
from fractions import Fraction

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from blr_keras import data
from blr_keras.data.geometry import Geometry
from blr_keras.errors import InputError
from blr_keras.pipeline import prepared_input
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.regrid import Regridding
from blr_keras.training.case import Case
from blr_keras.training.planning.usual_grid import for_slices, for_volumes
from tests import scans

GRID = Grid(
    downsampling=(1, 1, 1), directions=tuple(map(tuple, np.eye(3))), spacing=(1, 1, 1), unit="mm"
)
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
def test_a_spacing_counts_in_its_unit(tmp_path, spacing, unit, grid_unit):
    grid = dataclasses.replace(GRID, unit=grid_unit)
    assert Regridding.for_source(open_scan(tmp_path, spacing, unit), grid).shape == (32, 40, 24)


def test_a_spacing_far_from_the_models_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"0.1x0.1x0.1 mm, far from .* 1x1x1 mm.*--spacing"):
        prepared_input.from_source(open_scan(tmp_path, 0.1, "mm"), GRID)


def test_a_set_in_several_units_gets_one_grid(tmp_path):
    kinds = [(2, "mm"), (2000, "micron"), (0.002, "meter")]
    cases = [Case("scan", open_scan(tmp_path, *each), None) for each in kinds]
    grid = for_volumes(cases)
    assert {Regridding.for_source(case.source, grid).shape for case in cases} == {(16, 20, 12)}


def make_case(shape, axis=0, channels=1, **geometry):
    source = data.array_source(np.zeros((*shape, channels), np.float32))
    source.geometry = Geometry(**geometry)
    return Case("case", source, data.Labels(axis, {}, (), data.LabelMap((0, 1))))


@pytest.mark.parametrize("axes", ORIENTATIONS[::7])
@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 0.5, 2)])
def test_labels_come_to_the_grid_with_their_image(tmp_path, axes, spacing):
    ids = scans.scan(0, spacing)[1]
    scans.save(tmp_path / "scan.nii", ids, spacing, axes)
    source = data.open_volume(tmp_path / "scan.nii")
    grid = dataclasses.replace(GRID, downsampling=())
    regridding = Regridding.for_source(source, grid)
    axis = regridding.order[0]
    index = source.shape[axis] // 2 - 1
    mask = np.int16(source.read()[..., 0].take(index, axis))
    labels = regridding.labels_to_grid(data.Labels(axis, {index: mask}, (index,), None))
    ((place, found),) = labels.slices.items()
    assert found.any() and np.mean(found == scans.scan(0)[1][place]) > 0.9


def test_oblique_scans_on_both_sides_of_45_degrees_keep_their_axes():
    def tilted(degrees):
        turn = Rotation.from_euler("x", degrees, degrees=True).as_matrix()
        affine = nibabel.affines.from_matvec(turn * [1, 1, 8])
        return make_case((40, 40, 6), 2, spacing=(1, 1, 8), unit="mm", affine=affine)

    regridding = Regridding.for_source(tilted(55).source, for_slices([tilted(40)], True))
    assert (regridding.order, regridding.flips, regridding.shape) == ((2, 0, 1), (), (6, 40, 40))


@pytest.mark.parametrize(
    ("shape", "axes", "order"),
    [
        ((9, 50, 60), ("z", "y", "x"), (0, 2, 1)),
        ((9, 50, 60), ("slice", "row", "column"), (0, 2, 1)),
        ((60, 50, 9), ("slice", "row", "column"), (2, 0, 1)),
        ((60, 50, 9), ("z", "y", "x"), (2, 0, 1)),
    ],
)
def test_without_an_orientation_names_and_sizes_tell_the_axes(shape, axes, order):
    grid = for_slices([make_case((64, 48, 8), 2, axes=("x", "y", "z"))], True)
    assert Regridding.for_source(make_case(shape, axes=axes).source, grid).order == order


def test_a_scan_keeps_its_pixels_and_a_photograph_its_frame():
    def find_working_size(shape, is_photograph, **geometry):
        grid = for_slices([make_case((5, 90, 160), is_photograph=is_photograph)], True)
        grid = dataclasses.replace(grid, size=(45, 80))
        return Regridding.for_source(make_case(shape, **geometry).source, grid).working_size

    assert find_working_size((5, 360, 100), False) == (180, 50)
    assert find_working_size((5, 360, 640), True) == (45, 80)
    assert find_working_size((5, 160, 90), True) == (80, 45)
    assert find_working_size((5, 90, 120), True, pixel_aspect=Fraction(4, 3)) == (45, 80)


def test_thick_slices_may_train_beside_thin_ones_but_another_unit_may_not():
    def of(*spacings):
        return [make_case((8, 8, 8), spacing=each, unit="mm") for each in spacings]

    cases = of((1, 1, 1), (1, 1, 1), (1, 1, 8))
    grid = for_volumes(cases)
    Regridding.for_source(cases[2].source, grid).require_near_spacing(cases[2].source, grid)
    with pytest.raises(InputError, match="far from the other inputs'"):
        for_volumes(of((1, 1, 1), (10, 10, 10)))
