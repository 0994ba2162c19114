"""Each example runs for a few steps, to its scores and its picture."""

import math
import runpy
import sys

import matplotlib.pyplot as plt
import nibabel
import numpy as np
import pytest
from PIL import Image

from tests.data.samples import AFFINE, boxes, noise, write_folder, write_nifti
from tests.processes import ROOT

EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def arguments(name, folder):
    """Writes the input of an example that takes one."""
    if name == "segment_clip":
        frames = {f"0000{n}.jpg": noise((24, 32, 3), seed=n) for n in range(6)}
        write_folder(folder / "DAVIS/JPEGImages/480p/bear", frames)
        write_folder(folder / "DAVIS/Annotations/480p/bear", [boxes(255)] * 6)
        return [folder / "DAVIS"]
    if name == "denoise":
        return ["--input", write_nifti(folder / "scan.nii", noise((5, 12, 10)))]
    return []


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_is_short_and_ends_in_scores_and_a_picture(path, tmp_path, monkeypatch, capsys):
    assert len(path.read_text("utf-8").splitlines()) < 80
    line = [path, *arguments(path.stem, tmp_path), "--steps=2", "--output_dir", tmp_path / "out"]
    monkeypatch.setattr(sys, "argv", list(map(str, line)))
    monkeypatch.setattr("tensorflow_datasets.core.constants.DATA_DIR", str(tmp_path / "tfds"))
    plt.switch_backend("agg")
    results = runpy.run_path(str(path), run_name="__main__")["results"]
    plt.close("all")

    printed = capsys.readouterr().out.splitlines()[-len(results) :]
    assert [text.partition(":")[0] for text in printed] == list(results)
    assert all(0 <= float(text.split()[-1]) < math.inf for text in printed)
    with Image.open(tmp_path / "out/result.png") as picture:
        assert np.ptp(picture)
    if path.stem == "denoise":
        np.testing.assert_allclose(nibabel.load(tmp_path / "out/denoised.nii.gz").affine, AFFINE)

    with pytest.raises(SystemExit):  # A second run leaves the first one's results alone.
        runpy.run_path(str(path), run_name="__main__")
    assert "exists" in capsys.readouterr().err
