import csv
import json

import mrcfile
import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
import trimesh
import zarr
from PIL import Image
from scipy import ndimage

from blr_keras.data import LabelMap, open_volume, write_masks
from scripts.experiments import measure_speed
from tests.cli.test_refusals import WITHOUT_TENSORFLOW
from tests.data.samples import AFFINE, noise, write_folder, write_nifti
from tests.data.test_memory import run_python

MASKS = np.zeros((6, 24, 32), np.uint8)
MASKS[1:4, 2:8, 3:9] = MASKS[2:6, 12:20, 20:30] = 3
MASKS[1:3, 14:18, 4:8] = 5
VOXELS = [108, 32, 320]
IMAGE = noise(MASKS.shape)


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_nifti(tmp_path / "masks.nii", MASKS)  # 1.5 x 2 x 3 mm.
    write_nifti(tmp_path / "scan.nii", IMAGE)
    write_folder(tmp_path / "pngs", MASKS)


def read(column, path="a.csv"):
    with open(path, encoding="utf-8-sig", newline="") as file:  # noqa: PTH123
        return [row[column] for row in csv.DictReader(file)]


def test_the_table_the_instances_and_the_mesh_agree_and_need_no_tensorflow(tmp_path):
    flags = "--masks=masks.nii --input=scan.nii --objects=a.csv --instances=a.nii.gz --mesh=a.ply"
    output = run_python(WITHOUT_TENSORFLOW, "measure " + flags.replace("=", f"={tmp_path}/"))
    assert output.startswith("3 objects\n  class 3: 2, median volume 1926 mm³, in all 3852 mm³")
    assert read("volume") == [str(9 * count) for count in VOXELS] and read("class") == [*"353"]
    instances = nibabel.load("a.nii.gz")
    np.testing.assert_array_equal(instances.affine, nibabel.load("scan.nii").affine)
    numbers = np.asarray(instances.dataobj)
    assert np.bincount(numbers.ravel())[1:].tolist() == VOXELS
    means = ndimage.mean(IMAGE, numbers, [1, 2, 3])
    assert list(map(float, read("mean_intensity"))) == pytest.approx(means)
    assert trimesh.load_mesh("a.ply").volume == pytest.approx(9 * sum(VOXELS), rel=0.005)


def test_pictures_are_a_film_unless_a_flag_or_the_input_says_otherwise(command, tmp_path):
    assert command("measure", "--masks=pngs", "--objects=a.csv").out.startswith("6 frames")
    assert read("area")[:4] == ["0", "0", "36", "16"]
    write_folder(tmp_path / "grey", IMAGE)
    write_folder(tmp_path / "colour", noise((*MASKS.shape, 3)))
    for flag in ("--nofilm", "--spacing=2,1,1", "--input=grey", "--instances=numbers"):
        assert command("measure", "--masks=pngs", flag).out.startswith("3 objects")
    assert np.unique(Image.open("numbers/00002.png")).tolist() == [0, 1, 2, 3]
    for flags in (["--input=colour"], ["--spacing=1,1"], ["--input=grey", "--film"]):
        assert command("measure", "--masks=pngs", *flags).out.startswith("6 frames")


@pytest.mark.parametrize("name", ["written", "written.nii.gz"])
def test_a_stated_spacing_travels_with_the_masks_to_an_input_that_has_none(name, command, tmp_path):
    source = open_volume(
        write_folder(tmp_path / "grey", IMAGE), spacing="0.05,0.004,0.002", unit="um"
    )
    write_masks(name, MASKS // 2, source, LabelMap((0, 3, 5)))
    command("measure", f"--masks={name}", "--input=grey", "--objects=a.csv")
    assert (read("volume")[0], read("unit")[0]) == ("0.0000432", "µm³")
    assert [float(read(f"centroid_{x}")[0]) for x in "xyz"] == pytest.approx([0.011, 0.018, 0.1])


def test_masks_with_a_number_for_each_of_many_touching_instances_keep_them_apart(command):
    cells = np.arange(1, 601, dtype=np.uint16).reshape(2, 15, 20) * 7
    tifffile.imwrite("cells.tif", np.kron(cells, np.ones((3, 2, 3), np.uint16)))
    command("measure", "--masks=cells.tif", "--objects=a.csv", "--instances=a.npy")
    assert read("id") == list(map(str, cells.ravel())) and set(read("voxels")) == {"18"}
    np.testing.assert_array_equal(np.load("a.npy"), tifffile.imread("cells.tif") // 7)


def test_nothing_is_replaced_unasked(command, tmp_path):
    line = ["measure", "--masks=masks.nii", "--objects=a.csv"]
    command(*line)
    assert "--overwrite" in command(*line, status=1).err
    command(*line, "--overwrite")
    (tmp_path / "a.csv").write_text("my notes")
    assert "would be lost" in command(*line, "--overwrite", status=1).err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--masks=masks.nii --objects=a.txt", ".csv"),
        ("--masks=masks.nii --objects=a.csv --mesh=a.vtk", ".stl"),
        ("--masks=masks.nii --objects=a.csv --instances=a.xyz", "extensions"),
        ("--masks=pngs --instances=a.xyz", "extensions"),
        ("--masks=masks.nii --instances=masks.nii --overwrite", "replace the input"),
        ("--masks=pngs --instances=pngs/more", "among the masks"),
        ("--masks=pngs --instances=out --objects=out/a.csv", "--instances alone"),
        ("--masks=pngs --film --mesh=a.stl", "--nofilm"),
        ("--masks=pngs/00001.png --mesh=a.stl", "single slice"),
        ("--masks=pngs/00001.png --input=pngs", "only 1 of the 6"),
        ("--masks=deep.npy --objects=a.csv", "too many for classes"),
    ],
)
def test_what_cannot_be_done_is_refused_before_anything_is_written(flags, cause, command, tmp_path):
    np.save("deep.npy", noise(MASKS.shape, np.uint16, top=4000))
    before = set(tmp_path.rglob("*"))
    assert cause in command("measure", *flags.split(), status=1).err
    assert set(tmp_path.rglob("*")) == before


def test_each_time_of_a_stack_is_measured_and_scored_by_itself(command):
    stack = np.stack([MASKS * (MASKS == 5), MASKS])
    for name, values in {"stack.tif": stack, "truth.tif": stack[[1, 1]]}.items():
        tifffile.imwrite(name, values, imagej=True, metadata={"axes": "TZYX"})
    command("measure", "--masks=stack.tif", "--objects=a.csv", "--instances=a.tif")
    assert read("input") == ["stack_t000", *["stack_t001"] * 3]
    counts = [np.bincount(each.ravel())[1:].tolist() for each in tifffile.imread("a.tif")]
    assert counts == [[32], VOXELS]
    assert "one volume" in command("measure", "--masks=stack.tif", "--mesh=a.stl", status=1).err
    output = command("evaluate", "--prediction=stack.tif", "--truth=truth.tif", "--json").out
    assert [each["dice"] for each in json.loads(output)["inputs"].values()] == [0.5, 1]


def test_the_benchmark_times_every_contender_on_separate_balls(tmp_path):
    balls = measure_speed.make_balls(24, 20)
    assert ndimage.label(balls, np.ones((3, 3, 3)))[1] == 20
    assert len(measure_speed.time_contenders(balls, tmp_path, turns=1)) == 4
    assert len(read("object", tmp_path / "objects.csv")) == 20


@pytest.mark.parametrize(("cells", "around"), [(1, 2), (2, 1)])
def test_of_two_ids_the_one_around_the_other_is_the_background(command, cells, around):
    np.save("a.npy", np.where(MASKS, cells, around))
    command("measure", "--masks=a.npy", "--objects=a.csv")
    assert (read("id"), read("voxels")) == ([str(cells)] * 3, list(map(str, VOXELS)))
    scores = command("evaluate", "--prediction=a.npy", "--truth=a.npy", "--json").out
    assert list(json.loads(scores)["objects"]) == [str(cells)]


def test_a_background_in_doubt_needs_the_flag(command):
    np.save("a.npy", np.broadcast_to(1 + (np.arange(32) > 9), MASKS.shape))
    assert "--background_id" in command("measure", "--masks=a.npy", status=1).err
    assert "class 1: 1," in command("measure", "--masks=a.npy", "--background_id=2").out
    assert "holds 1, 2" in command("measure", "--masks=a.npy", "--background_id=7", status=1).err


@pytest.mark.parametrize("count", [3, 600])
def test_long_ids_stay_exact_in_the_table(command, count):
    ids = np.arange(count, dtype=np.uint64) + np.uint64(2**59 + 1)
    np.save("a.npy", np.kron(ids.reshape(1, 3, -1), np.ones((2, 2, 5), np.uint64)))
    command("measure", "--masks=a.npy", "--objects=a.csv")
    assert read("id") == read("class") == list(map(str, ids))


def write_zarr(path):
    steps = [
        {"type": "scale", "scale": [2, -3, 4]},
        {"type": "translation", "translation": [9, 8, 7]},
    ]
    image = {"axes": [{"name": name, "unit": "micrometer"} for name in "zyx"]}
    image["datasets"] = [{"path": "0", "coordinateTransformations": steps}]
    zarr.create_group(path, attributes={"multiscales": [image]}).create_array("0", data=MASKS)


def write_mrc(path):
    with mrcfile.new(path, MASKS.astype(np.int8)[:, ::-1]) as file:
        file.voxel_size, file.header.origin = (4, 3, 2), (7, 8 - 3 * 23, 9)


def write_imagej(path):
    stated = {"axes": "ZYX", "spacing": 2, "unit": "um"}
    stated |= {"zorigin": -9 / 2, "yorigin": 23 - 8 / 3, "xorigin": -7 / 4}
    tifffile.imwrite(path, MASKS[:, ::-1], imagej=True, resolution=(1 / 4, 1 / 3), metadata=stated)


@pytest.mark.parametrize(
    ("name", "write"), [("a.zarr", write_zarr), ("a.mrc", write_mrc), ("a.tif", write_imagej)]
)
def test_the_mesh_and_the_table_follow_a_files_origin_and_flips(command, name, write):
    write(name)
    command("measure", f"--masks={name}", "--objects=a.csv", "--mesh=a.ply")
    centre = (np.argwhere(MASKS).mean(axis=0) * [2, -3, 4] + [9, 8, 7])[::-1]
    mesh, volumes = trimesh.load_mesh("a.ply"), list(map(float, read("volume")))
    assert sum(volumes) == pytest.approx(24 * sum(VOXELS)) == pytest.approx(mesh.volume, rel=0.005)
    assert mesh.center_mass == pytest.approx(centre, abs=0.2)
    centroids = [np.average(np.double(read(f"centroid_{x}")), weights=volumes) for x in "xyz"]
    assert centroids == pytest.approx(centre, abs=1e-3)


@pytest.mark.parametrize(("affine", "unit"), [(np.eye(4), "mm"), (AFFINE, "micron"), (None, "mm")])
def test_the_mesh_of_a_nifti_lies_where_itk_puts_it(command, affine, unit):
    image = nibabel.Nifti1Image(np.sign(MASKS), affine)
    image.header.set_xyzt_units(unit)
    image.to_filename("a.nii")
    command("measure", "--masks=a.nii", "--mesh=a.ply")
    shapes, mesh = SimpleITK.LabelShapeStatisticsImageFilter(), trimesh.load_mesh("a.ply")
    shapes.Execute(SimpleITK.ReadImage("a.nii"))
    assert mesh.volume == pytest.approx(shapes.GetPhysicalSize(1), rel=0.005)
    assert mesh.center_mass == pytest.approx(shapes.GetCentroid(1), rel=0.02)
