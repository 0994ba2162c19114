"""Volumes that are spread over several files, and files whose layout another tool defines."""

import h5py
import nrrd
import numpy as np
import pytest
import tifffile

from blr_keras.data import LabelMap, cases, open_volume, read_labels, write_masks
from blr_keras.errors import InputError
from tests.data.samples import noise, write_folder, write_segy

VOLUME = noise((11, 6, 8, 2))


@pytest.mark.parametrize(
    ("name", "channels"),
    [
        ("img_channel{c}_position000_time{i:09d}_z000.tif", ("000", "001")),
        ("img_{i:09d}_{c}_000.tif", ("Cy5", "Transmitted light")),
        ("Series1_z{i}_ch{c}.png", ("00", "01")),
        ("cellst{i:03d}c{c}.tif", "12"),
        ("C{c}-stack{i:04d}.png", "12"),
        ("well_w{c}_t{i}.TIF", ("1DAPI", "2Brightfield")),
        ("{i}_{c}.png", ("DAPI", "GFP")),
    ],
)
def test_files_that_differ_only_in_a_channel_are_one_frame(tmp_path, name, channels):
    pictures = {name.format(i=i, c=channels[c]): VOLUME[i, ..., c] for i, c in np.ndindex(11, 2)}
    source = open_volume(write_folder(tmp_path, pictures))
    np.testing.assert_array_equal(source.read(), VOLUME)
    np.testing.assert_array_equal(next(source.frames(10)), VOLUME[10])
    assert source.slice_files[10] == name.format(i=10, c=channels[0])
    (tmp_path / name.format(i=3, c=channels[1])).unlink()
    with pytest.raises(InputError, match="no file for the channel"):
        open_volume(tmp_path)


@pytest.mark.parametrize(
    "name", ["c{}.png", "pic{}.png", "ch1_{}.png", "patch{}.png", "t{0}_z{0}.png"]
)
def test_other_numbered_names_are_frames(tmp_path, name):
    pictures = {name.format(i): VOLUME[i, ..., 0] for i in range(3)}
    assert open_volume(write_folder(tmp_path, pictures)).shape == (3, 6, 8, 1)


def test_files_for_both_times_and_slices_are_refused(tmp_path):
    pictures = {f"a_t{t}_z{z}.png": VOLUME[0, ..., 0] for t, z in np.ndindex(2, 3)}
    with pytest.raises(InputError, match="2 times and 3 slices"):
        open_volume(write_folder(tmp_path, pictures))


def write_ome_set(folder, images):
    """Writes each plane of some (Z, Y, X, C) images into a file of its own."""
    xml, planes = "", {}
    for number, image in enumerate(images):
        depth, height, width, channels = image.shape
        xml += (
            f'<Image ID="Image:{number}"><Pixels DimensionOrder="XYZCT" Type="uint8" SizeT="1" '
            f'SizeX="{width}" SizeY="{height}" SizeZ="{depth}" SizeC="{channels}" '
            'PhysicalSizeX="0.5" PhysicalSizeY="0.5" PhysicalSizeZ="2">'
        )
        for z, c in np.ndindex(depth, channels):
            name = f"p{number}_{c}_{depth - z}.ome.tif"  # Only the metadata tells the order.
            planes[name] = image[z, ..., c]
            xml += f'<TiffData FirstZ="{z}" FirstC="{c}" IFD="0">'
            xml += f'<UUID FileName="{name}">urn:{name}</UUID></TiffData>'
        xml += "</Pixels></Image>"
    folder.mkdir()
    for name, plane in planes.items():
        text = f'<?xml version="1.0"?><OME UUID="urn:{name}">{xml}</OME>'
        tifffile.imwrite(folder / name, plane, description=text, metadata=None)
    return folder


@pytest.mark.filterwarnings("error")
def test_a_folder_that_is_one_ome_tiff_is_one_volume(tmp_path):
    folder = write_ome_set(tmp_path / "cells", [VOLUME])
    source = open_volume(folder)
    np.testing.assert_array_equal(source.read(), VOLUME)
    assert not cases.is_collection(folder) and cases.is_collection(tmp_path)
    assert (source.geometry.spacing, source.slice_files[0]) == ((2, 0.5, 0.5), "p0_0_11.ome.tif")
    write_masks(tmp_path / source.masks_name, VOLUME[..., 0] % 2, source, LabelMap((0, 1)))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "cells.tif"), VOLUME[..., 0] % 2)
    (folder / "p0_1_4.ome.tif").unlink()
    with pytest.raises(InputError, match="slice 7 is missing"):
        open_volume(folder)
    np.testing.assert_array_equal(open_volume(folder, max_frames=7).read(), VOLUME[:7])


def test_a_file_of_an_ome_set_gives_the_image_that_it_belongs_to(tmp_path):
    folder = write_ome_set(tmp_path / "cells", [VOLUME[:3], VOLUME[3:6]])
    np.testing.assert_array_equal(open_volume(folder / "p1_0_1.ome.tif").read(), VOLUME[3:6])


@pytest.mark.parametrize("holder", ["p0_0_4.ome.tif", "cells.companion.ome"])
def test_a_file_without_metadata_of_its_own_gives_the_whole_set(tmp_path, holder):
    folder = write_ome_set(tmp_path / "cells", [VOLUME[:4, ..., :1]])
    if not (folder / holder).exists():
        (folder / holder).write_text(tifffile.tiffcomment(folder / "p0_0_4.ome.tif"))
    for path in set(folder.glob("*.tif")) - {folder / holder}:
        reference = f'<OME UUID="urn:{path.name}"><BinaryOnly MetadataFile="{holder}"/></OME>'
        tifffile.tiffcomment(path, f'<?xml version="1.0"?>{reference}')
    for path in (folder, folder / "p0_0_2.ome.tif"):
        source = open_volume(path)
        np.testing.assert_array_equal(source.read(), VOLUME[:4, ..., :1])
        assert source.geometry.spacing == (2, 0.5, 0.5) and set(source.files) == set(
            folder.iterdir()
        )
    (folder / holder).unlink()
    with pytest.raises(InputError, match=f"{holder}, which is missing"):
        open_volume(folder / "p0_0_2.ome.tif")


@pytest.mark.parametrize("field", ["s%02d.raw 7 1 -2", "s%02d.raw 7 1 -2 2", "LIST\n{}"])
def test_a_detached_nrrd_header_may_name_many_data_files(tmp_path, field):
    volume, names = noise((5, 6, 4), ">u2", top=999), [f"s0{n}.raw" for n in (7, 5, 3, 1)]
    for name, plane in zip(names, volume.T, strict=True):
        (tmp_path / name).write_bytes(b"skip" + plane.tobytes())
    header = "NRRD0005\ntype: ushort\ndimension: 3\nsizes: 5 6 4\nencoding: raw\nendian: big\n"
    listed = field.format("\n".join(names))
    (tmp_path / "a.nhdr").write_text(f"{header}byte skip: 4\ndata file: {listed}\n")
    np.testing.assert_array_equal(open_volume(tmp_path / "a.nhdr").read()[..., 0], volume)
    (tmp_path / names[2]).unlink()
    with pytest.raises(InputError, match=r"s03.raw, which is missing"):
        open_volume(tmp_path / "a.nhdr").read()


@pytest.mark.parametrize("axis", [0, 3])
def test_a_slicer_sequence_of_one_slice_is_a_time_series(tmp_path, axis):
    film = VOLUME[..., :1]
    directions = np.insert(np.diag([0.3, 0.4, 1]), axis, np.nan, axis=0)
    kinds = ["list" if each == axis else "domain" for each in range(4)]
    header = {"space": "left-posterior-superior", "space directions": directions, "kinds": kinds}
    header |= {f"axis {axis} index type": "numeric", f"axis {axis} index values": "0.5 " * 11}
    nrrd.write(str(tmp_path / "a.seq.nrrd"), np.moveaxis(film, 0, axis), header)
    source = open_volume(tmp_path / "a.seq.nrrd")
    np.testing.assert_array_equal(source.read(), film)
    assert (source.geometry.axes, source.geometry.spacing, source.geometry.pixel_size) == (
        ("t", "x", "y"),
        None,
        (0.3, 0.4),
    )
    write_masks(tmp_path / "b.seq.nrrd", film[..., 0] % 2, source, LabelMap((0, 1)))
    ids, written = nrrd.read(str(tmp_path / "b.seq.nrrd"))
    np.testing.assert_array_equal(ids, np.moveaxis(film % 2, 0, 3))
    np.testing.assert_array_equal(written["space directions"][:3], np.diag([0.3, 0.4, 1]))
    assert written["axis 3 index values"] == " ".join(["0.5"] * 11)
    np.testing.assert_array_equal(open_volume(tmp_path / "b.seq.nrrd").read(), film % 2)


@pytest.mark.parametrize("stated", [None, "uint16", "int16"])
def test_bigdataviewers_values_are_unsigned_unless_it_says_otherwise(tmp_path, stated):
    values = noise((6, 10, 12), np.uint16, top=2**16).astype(stated or "uint16")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["s00/resolutions"] = [[1.0, 1, 1], [2, 2, 1]]
        file["s00"].attrs.update({"dataType": stated} if stated else {})
        file["t00000/s00/0/cells"] = values.view(np.int16)
        file["t00000/s00/1/cells"] = values.view(np.int16)[:, ::2, ::2]
    np.testing.assert_array_equal(open_volume(tmp_path / "a.h5").read()[..., 0], values)


def test_cellposes_pickle_is_named_and_not_loaded(tmp_path):
    np.save(tmp_path / "a_seg.npy", {"masks": VOLUME})
    with pytest.raises(InputError, match=r"pickle.*PNG or TIFF"):
        open_volume(tmp_path / "a_seg.npy")
    source = open_volume(write_folder(tmp_path, {f"{name}.png": noise((24, 32)) for name in "ab"}))
    with pytest.raises(InputError, match=r"a_seg\.npy is a pickle"):
        read_labels(tmp_path, source)


def test_segy_tells_the_axes_whose_lines_fall(tmp_path):
    cells = [(inline, crossline) for inline in range(3) for crossline in (3, 2, 0)]
    assert open_volume(write_segy(tmp_path / "a.sgy", noise((3, 4, 5)), cells)).reversed_axes == (
        1,
    )
    assert open_volume(write_segy(tmp_path / "b.sgy", noise((3, 4, 5)))).reversed_axes == ()


def test_imagejs_slice_labels_are_read_without_their_metadata(tmp_path):
    metadata = {"axes": "ZYX", "Labels": ["b.dcm\n0008,0060 Modality: CT", "a.dcm"]}
    tifffile.imwrite(tmp_path / "a.tif", VOLUME[:2, ..., 0], imagej=True, metadata=metadata)
    assert open_volume(tmp_path / "a.tif").page_labels == ("b.dcm", "a.dcm")
