"""A run from a field's own files to results that its tools open."""

import csv

import nrrd
import numpy as np
from PIL import Image

from tests import tiny
from tests.data.formats.test_medical import itk_read, write_dicom, write_nrrd
from tests.data.samples import AFFINE


def test_dicom_with_slicers_segments_gives_named_masks_sizes_and_cutouts(tmp_path, command):
    video, truth = tiny.clip()
    write_dicom(tmp_path / "scan", video[..., 0].astype(np.int16))
    drawn = truth * np.isin(range(len(truth)), (1, 4))[:, None, None].astype(np.uint8)
    id_ = int(truth.max())
    segment = {"Segment0_Name": "=liver", "Segment0_LabelValue": id_}
    write_nrrd(tmp_path / "s.seg.nrrd", (drawn * (drawn == id_)).T, **segment)
    flags = [f"--input={tmp_path / 'scan'}", f"--labels={tmp_path / 's.seg.nrrd'}"]
    flags += ["--sparse_labels", "--notranspose_labels"]
    run = tmp_path / "run"
    errors = command("train", *flags, "--steps=2", f"--output_dir={run}").err
    summary = command("check", *flags).out.removesuffix("No warnings.\n")
    assert "=liver" in summary and errors.startswith(summary)
    assert "--transpose_labels=False" in (run / "train.flags").read_text()

    masks, affine = itk_read(run / "masks" / "scan.nii.gz")
    np.testing.assert_allclose(affine, AFFINE, atol=1e-4)
    np.testing.assert_array_equal(masks.T[1] > 0, truth[1] == id_)
    with (run / "sizes.csv").open(encoding="utf-8-sig") as file:
        *_, total = csv.DictReader(file)
    assert (total["class"], float(total["volume"])) == ("'=liver", 9 * np.count_nonzero(masks))

    predict = ["predict", f"--model={run}"]
    command(*predict, flags[0], f"--output={tmp_path / 'out.seg.nrrd'}")
    assert nrrd.read_header(str(tmp_path / "out.seg.nrrd"))["Segment0_Name"] == "=liver"
    Image.fromarray(video[0, ..., 0]).save(tmp_path / "one.png")
    outputs = [f"--{name}={tmp_path / name}" for name in ("output", "cutouts")]
    command(*predict, f"--input={tmp_path / 'one.png'}", *outputs, f"--sizes={tmp_path / 'a.csv'}")
    alpha = np.asarray(Image.open(tmp_path / "cutouts" / "one.png"))[..., 3]
    inside = np.asarray(Image.open(tmp_path / "output/one.png")) > 0
    np.testing.assert_array_equal(alpha > 127, inside)
    assert (tmp_path / "a.csv").read_text().count("one.png") == 2
