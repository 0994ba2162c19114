"""HDF5, Zarr, MRC and .npy under random axes, types, byte orders and compressions."""

import json
import sys

import h5py
import mrcfile
import numpy as np
import pytest
import zarr

from blr_keras.data import LabelMap, open_volume, read_labels, write_masks
from blr_keras.data.formats.registry import is_volume
from blr_keras.errors import InputError
from tests.data.samples import label_ids, noise, random_values, write_folder
from tests.data.test_memory import run_python

CODING = LabelMap((0, 2, 9), names={2: "Läsion", 9: "rim"})


def shuffled(rng, letters):
    """Returns a (z, y, x, c) volume, the same as it is stored, and its stored axes."""
    sizes = {"t": 1, "z": 5, "y": 6, "x": 7, "c": 2 if "c" in letters else 1}
    volume = random_values(rng, [sizes[axis] for axis in "zyxc"])
    axes = "".join(rng.permutation(list(letters)))
    return volume, arranged(volume, axes), axes


def arranged(volume, axes):
    full = volume.reshape(1, *volume.shape[:3], -1)
    rest = "".join(axis for axis in "tzyxc" if axis not in axes)
    turned = full.transpose(["tzyxc".index(axis) for axis in axes + rest])
    return turned.reshape(turned.shape[: len(axes)])


def written(tmp_path, source):
    """Writes masks, checks that they read back as labels, and returns their path and ids."""
    classes, path = noise(source.shape[:3], top=3), tmp_path / "out" / source.masks_name
    write_masks(path, classes, source, CODING)
    labels = read_labels(path, source)
    np.testing.assert_array_equal(label_ids(labels, source.shape), CODING.to_ids(classes))
    assert labels.label_map.names == (CODING.names if path.suffix in (".h5", ".zarr") else {})
    return path, CODING.to_ids(classes)


@pytest.mark.parametrize("seed", range(12))
def test_hdf5_follows_its_axes_and_its_masks_have_them_too(tmp_path, seed):
    rng = np.random.default_rng(seed)
    volume, stored, axes = shuffled(rng, rng.choice(["zyx", "zyxc", "tzyxc"]))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        chunks = tuple(rng.integers(1, np.add(stored.shape, 1)))
        array = file.create_dataset(
            "g/raw", data=stored, chunks=chunks, compression=rng.choice([None, "gzip", "lzf"])
        )
        file["transform"], file["title"] = np.eye(4), "text"
        array.attrs["element_size_um"] = [3, 2, 0.5]
        if seed % 3 == 0:
            array.attrs["axistags"] = json.dumps({"axes": [{"key": axis} for axis in axes]})
        for dimension, axis in zip(array.dims, axes if seed % 3 == 1 else "", strict=False):
            dimension.label = axis
    source = open_volume(tmp_path / "a.h5", axes=axes if seed % 3 == 2 else None)
    np.testing.assert_array_equal(source.read(), volume)
    assert (source.geometry.spacing, source.geometry.unit) == ((3, 2, 0.5), "µm")
    path, ids = written(tmp_path, source)
    with h5py.File(path) as file:
        np.testing.assert_array_equal(file["masks"], arranged(ids, axes))
        assert list(file["masks"].attrs["element_size_um"]) == [3, 2, 0.5]


def test_one_of_several_arrays_is_chosen_by_its_path(tmp_path):
    image, ids = noise((5, 6, 7)), noise((5, 6, 7), top=2)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["volumes/raw"], file["labels"] = image, ids
    group = zarr.create_group(tmp_path / "a.zarr")
    group["volumes/raw"], group["labels"] = image, ids
    for path in (tmp_path / "a.h5", tmp_path / "a.zarr"):
        assert is_volume(path)
        with pytest.raises(
            InputError, match=rf"2 arrays.*volumes/raw \(5x6x7\).*{path.name}/labels"
        ):
            open_volume(path)
        with pytest.raises(InputError, match="absent"):
            open_volume(path / "absent")
        source = open_volume(path / "volumes" / "raw")
        assert source.masks_name == path.name
        np.testing.assert_array_equal(source.read()[..., 0], image)
        np.testing.assert_array_equal(
            label_ids(read_labels(path / "labels", source), ids.shape), ids
        )


@pytest.mark.parametrize("seed", range(6))
def test_zarr_follows_its_axes_and_its_masks_have_them_too(tmp_path, seed):
    rng = np.random.default_rng(seed)
    volume, stored, axes = shuffled(rng, rng.choice(["zyx", "zyxc"]))
    options = {"dimension_names": list(axes)}
    if seed % 2:
        options = {"zarr_format": 2, "attributes": {"_ARRAY_DIMENSIONS": list(axes)}}
    compressors = rng.choice([None, "auto"])
    zarr.create_array(
        tmp_path / "a.zarr",
        data=stored,
        chunks=(4,) * len(axes),
        compressors=compressors,
        **options,
    )
    source = open_volume(tmp_path / "a.zarr")
    np.testing.assert_array_equal(source.read(), volume)
    path, ids = written(tmp_path, source)
    np.testing.assert_array_equal(zarr.open_array(path)[:], arranged(ids, axes))


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_gives_its_finest_level_and_gets_a_label_image(tmp_path, version):
    volume = noise((5, 6, 8, 2), np.uint16)
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": axis, "type": "space", "unit": "nanometer"} for axis in "zyx"]
    levels = [
        {
            "path": f"s{n}",
            "coordinateTransformations": [{"type": "scale", "scale": [1, 40, 4 << n, 5 << n]}],
        }
        for n in range(2)
    ]
    ome = {"multiscales": [{"axes": axes, "datasets": levels}]}
    attributes = ome if version == 2 else {"ome": {"version": "0.5", **ome}}
    group = zarr.create_group(tmp_path / "a.ome.zarr", zarr_format=version, attributes=attributes)
    group["s0"], group["s1"] = arranged(volume, "czyx"), arranged(volume[:, ::2, ::2], "czyx")
    source = open_volume(tmp_path / "a.ome.zarr")
    np.testing.assert_array_equal(source.read(), volume)
    assert (source.geometry.spacing, source.geometry.unit) == ((40, 4, 5), "nm")
    path, ids = written(tmp_path, source)
    masks = zarr.open_group(path)
    (scales,) = (masks.attrs if version == 2 else masks.attrs["ome"])["multiscales"]
    assert (scales["axes"], scales["datasets"]) == (axes, [{**levels[0], "path": "0"}])
    np.testing.assert_array_equal(masks["0"][0], ids)


STREAM_UNDER_A_CAP = """
import resource, sys, cv2, numpy as np, psutil
from blr_keras.data import LabelMap, LabelRules, open_volume, read_labels, write_masks

source = open_volume(sys.argv[1])
next(source.frames())  # The libraries start their threads, which take address space.
resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data + 120_000_000,) * 2)
classes = (frame[..., 0] // 7 for frame in source.frames())
write_masks(sys.argv[2], classes, source, LabelMap((0, 1)))
print(*read_labels(sys.argv[2], source, LabelRules(frames=[3, 280])).slices[280].sum(axis=0)[:2])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_DATA")
@pytest.mark.parametrize("name", ["a.h5", "a.zarr"])
@pytest.mark.slow
def test_a_volume_larger_than_the_memory_streams_in_and_out(tmp_path, name):
    options = {"shape": (290, 1000, 1000), "dtype": "u1", "chunks": (4, 1000, 1000)}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for array in (
            file.create_dataset("a", **options),
            zarr.create_array(tmp_path / "a.zarr", **options),
        ):
            array[280, :50, 0] = 7
    assert run_python(STREAM_UNDER_A_CAP, tmp_path / name, tmp_path / f"out{name}").split() == [
        "50",
        "0",
    ]


@pytest.mark.parametrize("seed", range(10))
def test_mrc_follows_its_axes_and_its_masks_have_its_header(tmp_path, seed):
    rng = np.random.default_rng(seed)
    volume = random_values(rng, (5, 6, 7, 1), ("i1", "i2", "u2", "f2", "f4"))
    axes = "".join(rng.permutation(list("zyx"))) if seed % 2 else "zyx"
    path = tmp_path / ("a.rec" if seed % 3 else "a.mrc.gz")
    with mrcfile.new(
        path, arranged(volume, axes), compression=None if seed % 3 else "gzip"
    ) as file:
        file.header.maps, file.header.mapr, file.header.mapc = ("xyz".index(a) + 1 for a in axes)
        file.voxel_size, file.header.origin = (2, 3, 4), (10, 20, 30)
    source = open_volume(path)
    np.testing.assert_array_equal(source.read(), volume)
    assert (source.geometry.spacing, source.geometry.unit) == ((4, 3, 2), "Å")
    out, ids = written(tmp_path, source)
    assert mrcfile.validate(out)
    with mrcfile.open(out) as masks:
        np.testing.assert_array_equal(masks.data, arranged(ids, axes))
        assert (masks.voxel_size.item(), masks.header.origin.item()) == ((2, 3, 4), (10, 20, 30))
        assert masks.header.mapc == "xyz".index(axes[2]) + 1


def test_a_truncated_mrc_or_hdf5_file_is_named(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", noise((9, 20, 30), np.int16))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = noise((9, 20, 30), np.int16)
    for path in list(tmp_path.iterdir()):
        path.write_bytes(path.read_bytes()[:6000])
        with pytest.raises(InputError, match=f"{path.name} cannot be read"):
            open_volume(path).read()


@pytest.mark.parametrize("seed", range(10))
def test_npy_follows_the_flag_and_its_masks_read_back_with_it(tmp_path, seed):
    rng = np.random.default_rng(seed)
    volume, stored, axes = shuffled(rng, rng.choice(["zyx", "zyxc", "tzyxc"]))
    np.save(tmp_path / "a.npy", np.asarray(stored, order="CF"[seed % 2]))
    source = open_volume(tmp_path / "a.npy", axes=axes)
    np.testing.assert_array_equal(source.read(), volume)
    np.testing.assert_array_equal(
        open_volume(source.path, axes=axes, max_frames=2).read(), volume[:2]
    )
    path, ids = written(tmp_path, source)
    np.testing.assert_array_equal(np.load(path).squeeze(), arranged(ids, axes).squeeze())


@pytest.mark.parametrize(
    ("stored", "shape"), [((20, 30, 1), (1, 20, 30, 1)), ((1, 5, 20, 30, 1), (5, 20, 30, 1))]
)
def test_unnamed_axes_of_one_are_dropped(tmp_path, stored, shape):
    np.save(tmp_path / "a.npy", noise(stored))
    assert open_volume(tmp_path / "a.npy").shape == shape


@pytest.mark.parametrize(
    ("stored", "axes", "cause"),
    [
        ((20, 30, 3), None, "--axes=yxc"),
        ((2, 9, 20, 30), None, "--axes=czyx"),
        ((9, 2, 20, 30), None, "--axes=zcyx"),
        ((2, 3, 4, 5, 6), None, "--axes=tczyx"),
        ((4, 5, 6), "czyx", "names 4 axes"),
        ((4, 5, 6), "abc", "takes y, x"),
        ((3, 4, 5, 6), "tzyx", "single time point"),
    ],
)
def test_axes_that_cannot_be_right_are_refused(tmp_path, stored, axes, cause):
    np.save(tmp_path / "a.npy", noise(stored))
    with pytest.raises(InputError, match=cause):
        open_volume(tmp_path / "a.npy", axes=axes)


@pytest.mark.parametrize("version", [2, 3])
def test_a_folder_with_an_empty_group_in_it_is_no_zarr(tmp_path, version):
    zarr.create_group(write_folder(tmp_path, noise((3, 6, 7))), zarr_format=version)
    zarr.create_array(tmp_path / "masks.zarr", data=noise((3, 6, 7)))
    assert open_volume(tmp_path).format_name == "pictures"
    zarr.create_array(tmp_path / "unnamed", data=noise((3, 6, 7)), zarr_format=version)
    assert open_volume(tmp_path / "unnamed").format_name == "Zarr"
