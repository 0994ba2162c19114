"""The table of objects and their meshes, against SciPy, SimpleITK and trimesh."""

import csv

import numpy as np
import pytest
import SimpleITK as sitk
import trimesh
from scipy import ndimage
from scipy.spatial.transform import Rotation

from blr_keras.data import LabelMap, array_source, open_volume
from blr_keras.errors import InputError
from blr_keras.evaluation import measure_objects, write_mesh, write_objects
from blr_keras.evaluation.objects import components
from blr_keras.evaluation.spreadsheet import as_number
from tests.data.samples import noise, write_folder

CLASSES = LabelMap((0, 3, 7), names={3: "=Läsion, links"})
OBLIQUE = Rotation.from_euler("xyz", (20, -35, 50), degrees=True).as_matrix()
GEOMETRIES = {
    "anisotropic.nii.gz": np.eye(3),
    "flipped.nrrd": np.diag([1.0, -1, 1]),
    "oblique.nii.gz": OBLIQUE,
    "oblique_and_flipped.mha": OBLIQUE @ np.diag([-1.0, 1, 1]),
}
RADII = (9, 5.5, 1)
MESHES = ("stl", "ply", "obj", "STL")


def speckle(seed, shape=(7, 9, 11), density=0.15):
    random = np.random.default_rng(seed)
    return ((random.random(shape) < density) * random.integers(1, 3, shape)).astype(np.uint8)


def read_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def write_spheres(path, direction):
    """Returns them as SimpleITK reads them back, and as this package does."""
    spacing = (0.7, 0.9, 2.0)
    points = np.indices((14, 28, 56)).T * spacing[::-1]
    spheres = np.zeros((14, 28, 56), np.uint8)
    centres = ((12, 12, 11), (14, 11, 29), (22, 22.5, 35))
    for id_, (centre, radius) in enumerate(zip(centres, RADII, strict=True), start=1):
        spheres[(np.linalg.norm(points - centre, axis=-1) < radius).T] = id_
    image = sitk.GetImageFromArray(spheres)
    image.SetSpacing(spacing)
    image.SetOrigin((-31, 12.5, 140))
    image.SetDirection(direction.ravel())
    sitk.WriteImage(image, path)
    return sitk.ReadImage(path), open_volume(path)


@pytest.mark.parametrize("seed", range(12))
def test_objects_are_those_of_scipy_however_the_slabs_fall(seed, monkeypatch):
    monkeypatch.setattr(components, "_SLAB_VOXELS", 99 * (1 + seed % 4))
    masks, picture = speckle(seed, density=0.05 * (1 + seed)), noise((7, 9, 11, 2))
    axis = seed % 3
    slices = np.moveaxis(masks, axis, 0)
    table = measure_objects(slices, axis, array_source(picture), CLASSES, with_intensity=True)
    numbers = np.stack(list(components.Components(masks).numbered()))
    expected = [
        (index, labelled == number)
        for index in (1, 2)
        for labelled, count in [ndimage.label(masks == index, np.ones((3, 3, 3)))]
        for number in range(1, count + 1)
    ]
    expected.sort(key=lambda pair: pair[1].argmax())
    assert len(table) == len(expected)
    for position, (index, inside) in enumerate(expected):
        row = {name: column[position] for name, column in table.columns.items()}
        points = np.argwhere(inside)
        np.testing.assert_array_equal(numbers == row["object"], inside)
        assert (row["id"], row["voxels"]) == (CLASSES.ids[index], len(points))
        assert [row[f"centroid_{x}"] for x in "zyx"] == pytest.approx(points.mean(axis=0))
        assert [row[f"bbox_min_{a}"] for a in range(3)] == points.min(axis=0).tolist()
        assert [row[f"bbox_max_{a}"] for a in range(3)] == points.max(axis=0).tolist()
        assert row["touches_border"] == (inside[1:-1, 1:-1, 1:-1].sum() < len(points))
        assert row["mean_intensity"] == pytest.approx(picture[inside].mean())
        assert row["mean_intensity_1"] == pytest.approx(picture[inside][:, 1].mean())
    monkeypatch.undo()
    in_one_slab = measure_objects(masks, 0, array_source(picture), CLASSES)
    np.testing.assert_allclose(table.columns["surface"], in_one_slab.columns["surface"])


@pytest.mark.parametrize("name", GEOMETRIES)
def test_spheres_measure_as_in_simpleitk(name, tmp_path):
    image, source = write_spheres(tmp_path / name, GEOMETRIES[name])
    table = measure_objects(source.read()[..., 0], 0, source, LabelMap((0, 1, 2, 3)))
    write_objects(tmp_path / "objects.csv", [table])
    rows = read_rows(tmp_path / "objects.csv")
    shapes = sitk.LabelShapeStatisticsImageFilter()
    shapes.Execute(image)
    assert len(rows) == 3
    for row in rows:
        id_ = int(row["id"])
        assert (row["unit"], row["surface_unit"], row["space"]) == ("mm³", "mm²", "LPS")
        assert float(row["volume"]) == pytest.approx(shapes.GetPhysicalSize(id_), rel=1e-5)
        centroid = [float(row[f"centroid_{x}"]) for x in "xyz"]
        assert centroid == pytest.approx(shapes.GetCentroid(id_), abs=1e-3)
        if id_ < 3:
            assert float(row["surface"]) == pytest.approx(4 * np.pi * RADII[id_ - 1] ** 2, rel=0.03)


@pytest.mark.parametrize(("name", "kind"), list(zip(GEOMETRIES, MESHES, strict=True)))
def test_each_mesh_is_watertight_has_its_volume_and_lies_on_its_mask(name, kind, tmp_path):
    image, source = write_spheres(tmp_path / name, GEOMETRIES[name])
    write_mesh(tmp_path / f"a.{kind}", source.read()[..., 0], 0, source, LabelMap((0, 1, 2, 3)))
    parts = trimesh.load_mesh(tmp_path / f"a.{kind}").split(only_watertight=False, repair=False)
    shapes = sitk.LabelShapeStatisticsImageFilter()
    shapes.Execute(image)
    assert len(parts) == 3
    for id_, part in enumerate(sorted(parts, key=lambda part: -part.volume), start=1):
        assert part.is_watertight and part.is_winding_consistent
        assert part.volume == pytest.approx(shapes.GetPhysicalSize(id_), rel=0.005)
        assert part.center_mass == pytest.approx(shapes.GetCentroid(id_), abs=0.1)
        indices = [image.TransformPhysicalPointToContinuousIndex(x) for x in part.vertices.tolist()]
        inside = (id_ == sitk.GetArrayFromImage(image).T).astype(float)
        nearby = ndimage.map_coordinates(inside, np.transpose(indices), order=1)
        assert nearby.min() > 0 and nearby.max() < 1  # Between a voxel inside and one outside.


@pytest.mark.parametrize("seed", range(8))
def test_meshes_of_ragged_touching_objects_at_the_border_are_closed_too(seed, tmp_path):
    masks = speckle(seed, density=0.12 * (1 + seed))
    write_mesh(tmp_path / "a.stl", masks, 0, array_source(masks), CLASSES)
    mesh = trimesh.load_mesh(tmp_path / "a.stl")
    assert mesh.is_watertight and mesh.is_winding_consistent
    assert mesh.volume == pytest.approx(np.count_nonzero(masks), rel=0.005)


def test_an_obj_file_has_a_named_part_for_each_object(tmp_path):
    masks = np.zeros((3, 4, 9), np.uint8)
    masks[:2, :2, :2], masks[:, :2, 4:6], masks[1:, 2:, 7:] = 1, 2, 1
    write_mesh(tmp_path / "a.obj", masks, 0, array_source(masks), CLASSES)
    scene = trimesh.load(tmp_path / "a.obj", split_objects=True, group_material=False)
    volumes = {name: round(part.volume) for name, part in scene.geometry.items()}
    assert volumes == {
        "object_1_Läsion_links": 8,
        "object_2_class_7": 12,
        "object_3_Läsion_links": 8,
    }


def test_no_objects_give_an_empty_table_and_no_mesh(tmp_path):
    masks = np.zeros((3, 4, 5), np.uint8)
    source = array_source(masks)
    table = measure_objects(masks, 0, source, CLASSES, with_intensity=True)
    write_objects(tmp_path / "a.csv", [table])
    assert table.describe() == "0 objects" and not read_rows(tmp_path / "a.csv")
    with pytest.raises(InputError, match="no object"):
        write_mesh(tmp_path / "a.stl", masks, 0, source, CLASSES)


def test_a_single_picture_has_areas_and_perimeters():
    source = array_source(np.zeros((1, 60, 90)))
    source.geometry = source.geometry.with_sizes((1.0, 0.5), "µm")
    rows, columns = np.indices((60, 90))
    disc = np.hypot(rows - 30, 0.5 * (columns - 44)) < 20
    row = measure_objects(disc[None].astype(np.uint8), 0, source, CLASSES).columns
    assert (row["area"][0], row["unit"][0]) == (pytest.approx(0.5 * disc.sum()), "µm²")
    assert row["perimeter"][0] == pytest.approx(2 * np.pi * 20, rel=0.02)
    assert (row["centroid_x"][0], row["centroid_y"][0], row["touches_border"][0]) == (22, 30, False)


def test_a_film_has_a_row_for_each_class_and_frame(tmp_path):
    masks, frames = speckle(1, (3, 9, 11)), noise((3, 9, 11, 3))
    masks[1][masks[1] == 2] = 0
    source = open_volume(write_folder(tmp_path / "colour", frames))
    assert source.geometry.time_axis == 0
    assert open_volume(write_folder(tmp_path / "grey", masks)).geometry.time_axis is None
    table = measure_objects(masks, 0, source, CLASSES, name="clip", with_intensity=True)
    write_objects(tmp_path / "a.csv", [table])
    rows = {(row["frame"], row["class"]): row for row in read_rows(tmp_path / "a.csv")}
    assert len(rows) == 6 and (rows["1", "7"]["area"], rows["1", "7"]["centroid_x"]) == ("0", "")
    row, inside = rows["2", "'=Läsion, links"], masks[2] == 1
    assert (int(row["area"]), row["unit"]) == (inside.sum(), "px²")
    centroid = float(row["centroid_y"]), float(row["centroid_x"])
    assert centroid == pytest.approx(ndimage.center_of_mass(inside))
    assert float(row["mean_intensity_2"]) == pytest.approx(frames[2][inside][:, 2].mean())


def test_without_a_background_every_class_is_an_object():
    layers = np.arange(3).repeat(8).reshape(3, 2, 4)
    table = measure_objects(layers, 0, array_source(layers), LabelMap((1, 2, 5)))
    assert table.columns["id"].tolist() == [1, 2, 5]


def test_numbers_are_plain():
    numbers = {12688293.4: "12688293", 1.058e-6: "0.000001058", -0.0: "0", 1 / 3: "0.3333333"}
    assert {value: as_number(value) for value in numbers} == numbers
