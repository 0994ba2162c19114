import json

import h5py
import numpy as np
import pytest
from PIL import Image

from tests import processes
from tests.cli.test_refusals import WITHOUT_TENSORFLOW
from tests.data.labels.test_polygons import shape, write_labelme
from tests.data.samples import boxes, noise, write_folder, write_nifti, write_video
from tests.data.test_memory import run_python

CLIP = ["check", "--input=clip.mkv", "--labels=masks"]
CUT = ["--max_frames=5", "--label_frames=2,7"]


@pytest.fixture(autouse=True)
def clip(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_video(tmp_path / "clip.mkv", noise((9, 24, 32, 3)))
    write_folder(tmp_path / "masks", {"f_002.png": boxes(3), "f_007.png": boxes(3, 5)})


def test_check_shows_the_shape_the_pairs_the_classes_and_the_warnings(command):
    text = command(*CLIP).out
    assert "9x24x32 (frame, y, x), 3 channels of uint8" in text
    assert "f_002.png -> frame 2" in text and "12.50%" in text
    assert "pass --first_frame=1" in text
    assert "Warning: --max_frames cuts off frame 7" in command(*CLIP, *CUT).out
    text = command(*CLIP, "--first_frame=1").out
    assert "f_007.png -> frame 6" in text and "No warnings." in text


def test_json_has_the_same_facts(command):
    found = json.loads(command(*CLIP, "--json").out)
    assert [each["slice"] for each in found["inputs"][0]["masks"]] == [2, 7]
    assert {each["id"]: each["voxels"] for each in found["classes"]} == {0: 1248, 3: 192, 5: 96}
    assert (found["label_kind"], found["inputs"][0]["labelled_planes"]) == (
        "classes",
        {"0": [2, 7]},
    )
    (warning,) = json.loads(command(*CLIP, *CUT, "--json").out)["warnings"]
    assert "cuts off frame 7" in warning


def test_the_preview_needs_no_tensorflow_and_replaces_nothing_unasked(command, tmp_path):
    line = " ".join(CLIP).replace("=", f"={tmp_path}/") + f" --preview={tmp_path}/a.png"
    assert run_python(WITHOUT_TENSORFLOW, line).splitlines()[-1] == "[0]"
    assert Image.open("a.png").width > 1000
    assert "--overwrite" in command(*CLIP, "--preview=a.png", status=1).err
    assert "elsewhere" in command(*CLIP, "--preview=masks/3.png", status=1).err


def test_a_folder_of_volumes_gets_a_brief_summary_and_one_warning_of_a_kind(command, tmp_path):
    ids = np.zeros((9, 24, 32), np.uint8)
    ids[4] = boxes(1)
    for folder, volume in (("images", 99 * ids), ("labels", 0.6 * ids)):
        (tmp_path / folder).mkdir()
        for number in range(20):
            write_nifti(tmp_path / folder / f"case{number}.nii", volume)
    text = command("check", "--input=images", "--labels=labels").out
    assert "Inputs: 20 (NIfTI)" in text and "1.5 x 2 x 3 mm" in text and text.count("\n") < 25
    assert text.count("holds fractions") == 1 and "19 more like this" in text


def test_a_name_that_the_terminal_cannot_show_ends_nothing(tmp_path):
    path = write_labelme(tmp_path / "2.json", [shape("Läsion")])
    script, flags = processes.ROOT / "scripts" / "check.py", [CLIP[1], f"--labels={path}"]
    ascii_only = {"PYTHONIOENCODING": "ascii:surrogateescape"}
    output, _ = processes.python(script, *flags, cwd=tmp_path, env=ascii_only)
    assert r"L\xe4sion" in output


def test_values_that_training_would_refuse_are_refused(command):
    with h5py.File("a.h5", "w") as file:
        file["raw"] = np.full((9, 24, 32), np.nan)
    assert "NaN" in command("check", "--input=a.h5/raw", "--labels=masks", status=1).err
