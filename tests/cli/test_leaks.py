"""Text in an input's header or path reaches no mask, model, export or report."""

import gzip
import io
import json
import zipfile

import av
import h5py
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import segyio
import SimpleITK
import tifffile
import zarr
from PIL import Image, PngImagePlugin

from blr_keras import data, evaluation
from tests import tiny
from tests.data import samples
from tests.data.formats.test_medical import write_dicom, write_nrrd
from tests.data.test_conversion import OUTPUTS

MARKER = "Zq7Xv"
VIDEO, MASKS = tiny.clip()
VOLUME = np.ascontiguousarray(VIDEO[..., 0], np.uint8)
TEXT_TYPES = ("AE", "CS", "LO", "LT", "PN", "SH", "ST", "UC", "UT")


def write_nifti(path):
    image = nibabel.Nifti1Image(VOLUME, samples.AFFINE)
    for name in ("descrip", "db_name", "data_type", "aux_file", "intent_name"):
        image.header[name] = MARKER
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", MARKER.encode()))
    image.to_filename(path)


def write_sequence_nrrd(path):
    fields = {"axis 3 index type": MARKER, "axis 3 index values": f"{MARKER} " * len(VOLUME)}
    write_nrrd(path, VOLUME.T[:, :, None], list_axis=3, **fields)


def write_plain_nrrd(path):
    fields = dict.fromkeys(("labels", "space units"), [MARKER] * 3)
    write_nrrd(path, VOLUME, content=MARKER, patient=MARKER, **fields, **{"sample units": MARKER})


def write_metaimage(path):
    image = SimpleITK.GetImageFromArray(VOLUME)
    for key in ("Comment", "Name", "PatientName"):
        image.SetMetaData(key, MARKER)
    SimpleITK.WriteImage(image, path)


def write_series(path):
    entries = pydicom.datadict.DicomDictionary.items()
    tags = {tag: kind for tag, (kind, *_) in entries if tag >> 16 in (8, 0x10, 0x20, 0x32, 0x40)}
    del tags[pydicom.tag.Tag("SpecificCharacterSet")]
    for each in write_dicom(path, VOLUME.astype(np.int16)):
        file = pydicom.dcmread(each)
        for tag in (tag for tag, kind in tags.items() if kind in TEXT_TYPES):
            file.add_new(tag, tags[tag], MARKER.upper())
        file.save_as(each)


def write_mrc(path):
    with mrcfile.new(path, VOLUME.astype(np.int16)) as file:
        file.add_label(MARKER)
        file.header.extra2 = MARKER.encode().ljust(84)
        file.set_extended_header(np.frombuffer(MARKER.encode().ljust(64), "V1"))


def write_segy(path):
    with segyio.open(samples.write_segy(path, VOLUME), "r+") as file:
        file.text[0] = MARKER.ljust(3200)
    with path.open("r+b") as file:
        for unassigned in (3300, 3520, 3600 + 232):
            file.seek(unassigned)
            file.write(MARKER.encode())


def write_imagej(path):
    stated = dict.fromkeys(("Info", "unit", "yunit", "zunit", "tunit"), MARKER)
    stated |= {"axes": "ZYX", "spacing": 2, "finterval": 1, "Labels": [MARKER] * len(VOLUME)}
    tags = [(code, "s", 0, MARKER, True) for code in (269, 285, 315, 316, 33432)]
    tifffile.imwrite(path, VOLUME, imagej=True, metadata=stated, software=MARKER, extratags=tags)


def write_ome_tiff(path):
    stated = dict.fromkeys(("Name", "Description", "Creator", "TimeIncrementUnit"), MARKER)
    stated |= {"axes": "ZYX", "Channel": {"Name": [MARKER]}, "TimeIncrement": 1}
    stated |= {"PhysicalSizeX": 1, "PhysicalSizeY": 1, "PhysicalSizeZUnit": MARKER}
    tifffile.imwrite(path, VOLUME, metadata=stated)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        array = file.create_dataset(MARKER, data=VOLUME)
        tags = [{"key": letter, "description": MARKER} for letter in "zyx"]
        array.attrs.update(axistags=json.dumps({"axes": tags}), axes=MARKER, note=MARKER)
        array.dims[0].label = file.attrs["note"] = MARKER


def write_plain_zarr(path):
    attributes = {"_ARRAY_DIMENSIONS": [MARKER] * 3, "note": MARKER}
    zarr.create_array(path, data=VOLUME, dimension_names=[MARKER, "y", "x"], attributes=attributes)


def write_ome_zarr(path):
    axes = [
        {"name": letter, "unit": MARKER, "type": MARKER, "longName": MARKER} for letter in "zyx"
    ]
    steps = [{"type": "scale", "scale": [2, 1, 1], "name": MARKER}]
    image = {"axes": axes, "datasets": [{"path": MARKER, "coordinateTransformations": steps}]}
    image |= {"name": MARKER, "type": MARKER, "metadata": {"note": MARKER}}
    ome = {"multiscales": [image], "omero": {"name": MARKER}}
    zarr.create_group(path, attributes={"ome": ome}).create_array(MARKER, data=VOLUME)


def write_pictures(path, suffix):
    text, exif = PngImagePlugin.PngInfo(), Image.Exif()
    text.add_text("Comment", MARKER)
    text.add_text("spacing", json.dumps({"sizes": [1, 1], "unit": MARKER}))
    exif[0x010E] = exif[0x013B] = MARKER
    options = {"pnginfo": text, "exif": exif, "comment": MARKER, "xmp": MARKER.encode()}
    first, *rest = pictures = list(map(Image.fromarray, VOLUME))
    if path.suffix:
        first.save(path, save_all=True, append_images=rest, **options)
        return
    path.mkdir()
    for index, picture in enumerate(pictures):
        picture.save(path / f"{index}{suffix}", **options)


def write_video(path):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", 25, height=VOLUME.shape[1], width=VOLUME.shape[2])
        container.metadata.update(title=MARKER, comment=MARKER, location=MARKER)
        stream.metadata["title"] = MARKER
        for picture in VOLUME:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, format="gray")))
        container.mux(stream.encode())


WRITERS = {
    ".nii.gz": write_nifti,
    ".nrrd": write_plain_nrrd,
    ".seq.nrrd": write_sequence_nrrd,
    ".mha": write_metaimage,
    "-dicom": write_series,
    ".mrc": write_mrc,
    ".sgy": write_segy,
    ".tif": write_imagej,
    ".ome.tif": write_ome_tiff,
    ".h5": write_hdf5,
    ".zarr": write_plain_zarr,
    ".ome.zarr": write_ome_zarr,
    "-png": lambda path: write_pictures(path, ".png"),
    "-jpg": lambda path: write_pictures(path, ".jpg"),
    ".webp": lambda path: write_pictures(path, ""),
    ".mkv": write_video,
}


def holds_marker(content):
    """Looks also into archives, and for the encodings of SEG-Y, Windows and NumPy's strings."""
    if content.startswith(b"\x1f\x8b") and holds_marker(gzip.decompress(content)):
        return True
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if any(holds_marker(archive.read(name)) for name in archive.namelist()):
                return True
    encodings = ("ascii", "cp037", "utf-16-le", "utf-32-le")
    return any(
        text.encode(code) in content for text in (MARKER, MARKER.upper()) for code in encodings
    )


def find_marker(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)) for path in files if holds_marker(path.read_bytes())}


def write_input(tmp_path, kind):
    (folder := tmp_path / MARKER).mkdir()
    WRITERS[kind](folder / f"{MARKER}{kind}")
    assert find_marker(folder)
    return folder / f"{MARKER}{kind}"


@pytest.mark.parametrize("kind", WRITERS)
def test_no_result_in_any_format_holds_text_of_the_input(tmp_path, kind):
    source, out = data.open_volume(write_input(tmp_path, kind)), tmp_path / "out"
    if (geometry := source.geometry).pixel_size and not geometry.spacing:  # NIfTI needs all three.
        source.geometry = geometry.with_sizes((1, *geometry.pixel_size), geometry.unit)
    masks, label_map = samples.noise(source.shape[:3], top=2), data.LabelMap((0, 1))
    for extension in (source.suffix, *OUTPUTS):
        data.write_masks(out / f"{MARKER}{extension}", masks, source, label_map)
    data.write_values(out / f"p{source.probabilities_suffix}", np.eye(2)[masks], source)
    evaluation.write_sizes(out / "sizes.csv", evaluation.size_rows("", masks, 0, source, label_map))
    table = evaluation.measure_objects(masks, 0, source, label_map)
    evaluation.write_objects(out / "objects.csv", [table])
    if source.is_sequence:
        evaluation.write_overlay(out / "overlay.mp4", masks, source, label_map)
        evaluation.write_cutouts(out / "cutouts", masks, source)
    assert not find_marker(out)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [".nii.gz", "-dicom", ".mkv"])
def test_of_a_whole_run_only_its_flags_name_the_inputs(tmp_path, command, kind):
    """The input itself has a plain name here, since tables and masks are named after it."""
    path = write_input(tmp_path, kind)
    path, labels = path.rename(path.with_name(f"scan{kind}")), path.with_name(f"{MARKER}.nrrd")
    data.write_masks(labels, np.sign(MASKS), data.open_volume(path), data.LabelMap((0, 1)))
    run = tmp_path / MARKER / "out" / "run"
    given = [f"--input={path}", f"--labels={labels}", f"--truth={labels}", "--label_frames=1,4"]
    more = ["--recipe=quick", "--steps=2", "--probabilities", "--tensorboard"]
    command("train", *given, *more, f"--output_dir={run}")
    command("predict", f"--model={run}", given[0], f"--output={run.parent / 'masks'}")
    command("export", f"--model={run}", f"--export_dir={run.parent / 'export'}")
    assert find_marker(run.parent) == {"run/train.flags"}
