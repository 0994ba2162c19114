"""Whether ids are classes or instances, and what instances are read as."""

import json
import pickle

import cc3d
import h5py
import numpy as np
import pytest
import tifffile

from blr_keras.data import (
    LabelMap,
    LabelRules,
    array_source,
    merge_label_maps,
    open_volume,
    read_labels,
)
from blr_keras.data.labels.label_map import INSTANCES
from blr_keras.data.labels.mask_arrays import wrap_arrays
from blr_keras.data.labels.packed import packed
from blr_keras.errors import InputError
from blr_keras.runs.identity import digest_labels
from tests.data.samples import cells, noise, photograph, write_folder
from tests.real_data import real_data

DRAWN = (2, 9, 17)


def read(ids, image=None, drawn=DRAWN, **rules):
    source = array_source(photograph(ids) if image is None else image)
    return read_labels(wrap_arrays({i: ids[i] for i in drawn}), source, LabelRules(**rules))


def anew(ids):
    return np.stack([np.unique(x, return_inverse=True)[1].reshape(x.shape) for x in ids])


@pytest.mark.parametrize(
    "ids",
    [cells(), anew(cells()), cells(radius=99), cells((20, 160, 160), step=7, radius=4)],
    ids=["kept", "anew", "no background", "many, with 255"],
)
def test_numbered_objects_are_instances_with_their_own_ids(ids):
    labels = read(ids)
    assert labels.label_map == INSTANCES
    assert labels.kind_reason
    for index in DRAWN:
        assert (labels.objects[index].dtype, labels.slices[index].dtype) == (np.int32, np.int16)
        np.testing.assert_array_equal(labels.objects[index], ids[index])
        np.testing.assert_array_equal(labels.slices[index], ids[index] > 0)


@pytest.mark.parametrize("form", ["8 bits", "colours", "white paper"])
def test_small_objects_in_pictures_are_not_taken_for_shades(tmp_path, form):
    ids = anew(cells((20, 60, 60), step=6, radius=3))
    levels = np.insert(np.arange(255, 0, -1, dtype=np.uint8), 0, 0)
    if form != "8 bits":
        levels = noise((256, 3))
        levels[0] = 255 * (form == "white paper")
    write_folder(tmp_path, {f"{i}.png": levels[ids[i]] for i in DRAWN})
    labels = read_labels(tmp_path, array_source(photograph(ids)))
    pairs = np.unique([labels.objects[9].ravel(), ids[9].ravel()], axis=1)
    assert len(set(pairs[0])) == pairs.shape[1] == ids[9].max() + 1
    np.testing.assert_array_equal(labels.slices[9], ids[9] > 0)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(("blank", "radius"), [(0, 6), (0, 99), (255, 6)])
def test_a_volume_of_instances_may_be_painted_on_any_axis(axis, blank, radius):
    ids = cells((40, 40, 40), radius=radius)
    is_drawn = np.isin(np.indices(ids.shape)[axis], (6, 18, 30))
    labels = read_labels(wrap_arrays(np.where(is_drawn, ids, blank)), array_source(photograph(ids)))
    assert (labels.label_map, labels.planes) == (INSTANCES, {axis: (6, 18, 30)})
    np.testing.assert_array_equal(labels.objects[18], ids.take(18, axis))


def test_layers_and_organs_stay_classes():
    layers = np.broadcast_to(np.arange(48)[:, None] // 3, (20, 48, 48))
    assert "layers" in read(layers).kind_reason
    ids = cells()
    tissues = np.insert(np.random.default_rng(0).uniform(-300, 600, ids.max()), 0, 0)
    assert "look alike" in read(ids, tissues[ids] + noise(ids.shape, top=40)).kind_reason
    assert "several pieces" in read(np.where(ids, ids % 7 + 1, 0)).kind_reason
    assert not read(layers).objects


def test_the_flag_overrules_the_guess_and_binary_masks_are_numbered():
    ids = cells(radius=4)
    assert len(read(ids, kind="classes").label_map.ids) > 10
    labels = read(255 * (ids > 0), kind="instances")
    assert len(np.unique(labels.objects[17])) == len(np.unique(ids[17])) > 5
    with pytest.raises(InputError, match=r"too many for classes.*--label_kind=instances"):
        read(cells((20, 160, 160), step=7, radius=4), kind="classes")
    with pytest.raises(InputError, match="label_kind must be"):
        LabelRules(kind="cells")


def test_objects_survive_packing_and_merging_and_count_in_the_digest():
    labels = read(cells())
    (kept,) = merge_label_maps([pickle.loads(pickle.dumps(packed(labels)))], INSTANCES)
    np.testing.assert_array_equal(kept.objects[9], labels.objects[9])
    assert digest_labels([kept]) == digest_labels([labels]) != digest_labels([read(anew(cells()))])
    assert LabelMap.from_config(json.loads(json.dumps(INSTANCES.to_config()))) == INSTANCES
    with pytest.raises(InputError, match="cannot be mixed"):
        merge_label_maps([labels], LabelMap((0, 1)))
    with pytest.raises(InputError, match="trained on instances"):
        LabelRules(kind="classes").for_model(INSTANCES)


def test_the_cases_of_a_folder_get_one_kind(tmp_path, command):
    for name, ids in {"a": cells(), "b": cells(seed=1), "few": cells((20, 12, 24)) % 3}.items():
        for folder, values in (("in", photograph(ids)), ("labels", ids)):
            (tmp_path / folder).mkdir(exist_ok=True)
            np.save(tmp_path / folder / f"{name}.npy", values)
    flags = "check", f"--input={tmp_path / 'in'}", f"--labels={tmp_path / 'labels'}"
    assert json.loads(command(*flags, "--json").out)["label_kind"] == "instances"
    assert "Instances: an id is one object, since the" in command(*flags).out


@pytest.mark.parametrize("name", ["nuclei", "ovule", "synthetic", "vnc"])
def test_real_instances_show_on_a_few_slices(name):
    if name == "vnc":
        ids = tifffile.imread(real_data("volumes/vnc/mitochondria.tif"))
        image, ids = (
            open_volume(real_data("volumes/vnc/raw")).read(),
            cc3d.connected_components(ids),
        )
    elif name == "synthetic":
        paths = (real_data(f"volumes/instances/synthetic_{x}.tif") for x in ("image", "labels"))
        image, ids = map(tifffile.imread, paths)
    else:
        with h5py.File(real_data(f"volumes/instances/{name}.h5")) as file:
            image, ids = np.squeeze(file["raw"]), np.squeeze(file["label"])
    for seed in range(3):
        drawn = np.random.default_rng(seed).choice(len(ids), 4 - (name == "vnc"), replace=False)
        assert read(ids, image, drawn).label_map == INSTANCES
