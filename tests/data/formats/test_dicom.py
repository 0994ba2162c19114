"""DICOM files of many frames, and the sample files that come with pydicom."""

import shutil
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom.pixels import apply_color_lut, apply_modality_lut

from blr_keras.data import open_volume
from blr_keras.errors import InputError
from tests.data.formats.test_medical import check_masks, write_dicom
from tests.data.samples import noise

SAMPLES = sorted((Path(pydicom.__file__).parent / "data" / "test_files").glob("*.dcm"))
STORED = noise((4, 36, 40), np.uint16, top=4000)


def item(**attributes):
    dataset = pydicom.Dataset()
    dataset.update(attributes)
    return dataset


def write_frames(path, stored=STORED, jpeg=False, photometry="MONOCHROME2", **attributes):
    file = item(SOPClassUID=pydicom.uid.EnhancedMRImageStorage)
    file.set_pixel_data(stored, photometry, 12)
    file.update(attributes)
    if jpeg:
        frames = [imagecodecs.jpegls_encode(frame) for frame in stored]
        file.add_new("PixelData", "OB", pydicom.encaps.encapsulate(frames))
        file.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLSLossless
        file.BitsStored, file.HighBit = 16, 15
    file.save_as(path, enforce_file_format=True)
    return path


def write_enhanced(path, heights, slopes=(1, 1, 1, 1), times=(1, 1, 1, 1), **options):
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
        PixelMeasuresSequence=[item(PixelSpacing=[0.8, 0.6])],
    )
    per_frame = [
        item(
            FrameContentSequence=[item(TemporalPositionIndex=time)],
            PlanePositionSequence=[item(ImagePositionPatient=[1, 2, height])],
            PixelValueTransformationSequence=[item(RescaleSlope=slope, RescaleIntercept=-5)],
        )
        for height, slope, time in zip(heights, slopes, times, strict=True)
    ]
    return write_frames(
        path,
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=per_frame,
        **options,
    )


@pytest.mark.parametrize("jpeg", [False, True])
def test_frames_are_sorted_by_position_and_each_has_its_own_slope(tmp_path, jpeg):
    slopes = np.array([1, 2.5, 30, 0.5])
    source = open_volume(write_enhanced(tmp_path / "a.dcm", [9, 5, 11, 7], slopes, jpeg=jpeg))
    expected = (STORED * slopes[:, None, None] - 5)[[1, 3, 0, 2]]
    np.testing.assert_array_equal(source.read()[..., 0], expected)
    np.testing.assert_array_equal(next(source.frames(2))[..., 0], expected[2])
    np.testing.assert_allclose(source.geometry.affine @ [1, 0, 0, 1], [-1, -2, 7, 1])
    assert (source.geometry.spacing, source.geometry.unit, source.reversed_axes) == (
        (2, 0.8, 0.6),
        "mm",
        (0,),
    )


def test_several_times_in_one_file_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"frame 0 of a.dcm and frame 2.*times or echoes"):
        open_volume(write_enhanced(tmp_path / "a.dcm", [5, 7, 5, 7]))
    gated = {"SpacingBetweenSlices": 3, "SliceVector": [1, 2, 1, 2]}
    with pytest.raises(InputError, match="times or echoes"):
        open_volume(write_frames(tmp_path / "b.dcm", **gated))


def test_frames_at_one_position_are_a_film_in_the_order_of_their_times(tmp_path):
    source = open_volume(write_enhanced(tmp_path / "a.dcm", [5] * 4, times=[4, 3, 2, 1]))
    np.testing.assert_array_equal(source.read()[..., 0], STORED[::-1].astype(int) - 5)
    assert (source.geometry.spacing, source.geometry.pixel_size) == (None, (0.8, 0.6))


def test_a_cines_frame_time_is_no_distance(tmp_path):
    cine = {"SOPClassUID": pydicom.uid.UltrasoundMultiFrameImageStorage, "FrameTime": 50}
    cine |= {"FrameIncrementPointer": 0x00181063, "PixelSpacing": [0.2, 0.3]}
    source = open_volume(write_frames(tmp_path / "a.dcm", **cine))
    assert (source.geometry.spacing, source.geometry.affine, source.geometry.pixel_size) == (
        None,
        None,
        (0.2, 0.3),
    )
    assert source.geometry.time_step == 0.05


@pytest.mark.parametrize(
    ("regions", "size"),
    [
        ([(1, 3, 0.05)], (0.25, 0.5)),
        ([(3, 4, 0.004), (1, 3, 0.05), (1, 3, 0.05)], (0.25, 0.5)),  # Doppler, grey and colour.
        ([(1, 3, 0.05), (1, 3, 0.02)], None),  # Two views at different scales.
    ],
)
def test_ultrasound_regions_give_the_pixel_size_if_they_agree(tmp_path, regions, size):
    items = [
        item(
            RegionSpatialFormat=kind,
            PhysicalUnitsXDirection=unit,
            PhysicalUnitsYDirection=3,
            PhysicalDeltaX=step,
            PhysicalDeltaY=step / 2,
        )
        for kind, unit, step in regions
    ]
    source = open_volume(write_frames(tmp_path / "a.dcm", SequenceOfUltrasoundRegions=items))
    assert (source.geometry.pixel_size, source.geometry.unit) == (size, size and "mm")


@pytest.mark.parametrize("dtype", [np.uint16, np.int16])
def test_monochrome1_is_inverted_as_itk_inverts_it(tmp_path, dtype):
    stored = STORED[0].astype(dtype) // 2
    path = write_frames(tmp_path / "a.dcm", stored, False, "MONOCHROME1", BitsStored=16, HighBit=15)
    expected = sitk.GetArrayFromImage(sitk.ReadImage(path))
    np.testing.assert_array_equal(open_volume(path).read()[..., 0], expected)


def test_a_mosaic_is_refused(tmp_path):
    path = write_frames(tmp_path / "a.dcm", STORED[0], ImageType=["ORIGINAL", "M", "MOSAIC"])
    with pytest.raises(InputError, match=r"mosaic.*dcm2niix"):
        open_volume(path)


def test_more_frames_than_a_file_can_hold_are_refused_from_the_header(tmp_path):
    with pytest.raises(InputError, match="shorter than its header"):
        open_volume(write_frames(tmp_path / "a.dcm", NumberOfFrames=10**9))


@pytest.mark.parametrize("degrees", [0, 20, -7])
def test_itk_finds_the_masks_of_a_tilted_series_in_their_place(tmp_path, degrees):
    affine = np.diag([1.0, 1, 5, 1])
    affine[1, 2] = 5 * np.tan(np.radians(degrees))
    write_dicom(tmp_path / "ct", STORED, affine)
    source = open_volume(tmp_path / "ct")
    assert source.masks_name == ("ct.nrrd" if degrees else "ct.nii.gz")
    for name in (source.masks_name, "a.mha"):
        check_masks(tmp_path / name, source, affine, np.transpose)
    if degrees:
        with pytest.raises(InputError, match=r"gantry tilt.*\.nrrd"):
            check_masks(tmp_path / "a.nii", source, affine)


@pytest.mark.parametrize("places", [[0, 1, 3, 4], [0, 1, 2, 7], [0, 1, 2, 3.8]])
def test_uneven_steps_are_refused_unless_a_spacing_is_given(tmp_path, places):
    write_dicom(tmp_path, STORED, places=places)
    with pytest.raises(InputError, match=r"uneven steps \(3 to .* mm apart.*--spacing"):
        open_volume(tmp_path)
    assert open_volume(tmp_path, spacing="3,2,1.5").geometry.spacing == (3, 2, 1.5)


def test_rounded_positions_are_even_steps(tmp_path):
    write_dicom(tmp_path, STORED, np.eye(4), places=[0, 0.6, 1.3, 1.9])
    assert open_volume(tmp_path).geometry.spacing[0] == pytest.approx(1.9 / 3)


def test_a_series_tells_the_file_of_each_slice_and_whether_it_changed_their_order(tmp_path):
    paths = write_dicom(tmp_path, STORED)
    for names, reversed_axes in (("abcd", ()), ("zyxw", (0,))):
        paths = [path.rename(tmp_path / name) for path, name in zip(paths, names, strict=True)]
        source = open_volume(tmp_path)
        assert (source.slice_files, source.reversed_axes) == (tuple(names), reversed_axes)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
def test_pydicoms_samples_give_its_values_or_a_refusal(tmp_path, sample):
    try:
        dataset = pydicom.dcmread(sample, force=True)
        expected = apply_modality_lut(dataset.pixel_array, dataset)
    except (AttributeError, RuntimeError, ValueError, TypeError):
        expected = None  # It has no pixels, is damaged, or needs a codec that pydicom lacks.
    try:
        values = open_volume(shutil.copy(sample, tmp_path)).read()
    except InputError:
        assert expected is None or dataset.Modality == "SEG"
        return
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        expected = apply_color_lut(expected, dataset) >> 8
    if expected is not None:
        np.testing.assert_array_equal(values.ravel(), expected.ravel())
