import resource

import numpy as np
import pytest
from PIL import Image

from blr_keras.cli.main import COMMANDS
from blr_keras.runs import runtime
from tests import processes, tiny

WITHOUT_TENSORFLOW = """
import sys
sys.modules["tensorflow"] = sys.modules["keras"] = None
from blr_keras.cli.main import main
print([main(line.split()) for line in sys.argv[1:]])
"""


@pytest.fixture
def flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "start_tensorflow", lambda: pytest.fail("refused too late"))
    for name, mask in {"small": np.eye(5), "blank": np.zeros((14, 18))}.items():
        (tmp_path / name).mkdir()
        Image.fromarray(mask.astype(np.uint8)).save(tmp_path / name / "frame 1.png")
    (tmp_path / "model.keras").write_bytes(b"PK\x05\x06" + bytes(18))
    tiny.write_clip(tmp_path)


@pytest.mark.usefixtures("flags")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train --input=nowhere --labels=labels", "nowhere"),
        ("train --input=input --labels=nowhere", "nowhere"),
        ("train --input=input --labels=small", "5x5"),
        ("train --input=input --labels=blank", "Only one class"),
        ("train --input=input --labels=labels --truth=small", "5x5"),
        ("train --input=input --input=input --labels=labels", "as many --labels"),
        ("train --input=input --labels=labels --size=64", "like 64x112"),
        ("train --input=input --labels=labels --rank=0", "like 4,8"),
        ("train --input=input --labels=labels --steps=0", "from 1 up"),
        ("train --input=input --labels=labels --init_from=truth.npy", "not a whole .keras"),
        ("train --input=input --labels=labels --output_dir=truth.npy", "is a file"),
        ("train --input=input --labels=labels --init_from=. --output_dir=.", "would replace"),
        (
            "train --input=input --labels=labels --output_dir=. --overwrite",
            "no record says",
        ),
        ("train --davis_dir=nowhere", "nowhere"),
        ("train --flagfile=nowhere", "cannot be read"),
        ("predict --model=nowhere --input=input --output=out", "does not exist"),
        ("predict --model=. --input=input --output=input --overwrite", "replace the input"),
        ("predict --model=. --input=truth.npy --output=out.jpg", "one of these extensions"),
        ("predict --model=. --input=input --output=out.mhd", "one of these extensions"),
        ("plan --shape=72x240", "four sizes"),
        ("plan --shape=8x8x8x1 --memory=12", "with its unit"),
    ],
)
def test_bad_input_gets_one_message_before_any_slow_work(command, tmp_path, line, message):
    name, *rest = line.split()
    output = command(name, *["--output_dir=out"] * (name == "train"), *rest, status=1)
    assert message in output.err and output.err.count("\n") == 1 and not output.out
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("flags")
def test_predict_never_replaces_a_folder_of_other_things(command, tmp_path):
    (tmp_path / "small" / "thesis.tex").touch()
    arguments = ["predict", "--model=.", "--input=input", "--output=small", "--overwrite"]
    assert "thesis.tex is in the way" in command(*arguments, status=1).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("trian", "Choose from"),
        ("train --output_dir=out", "--input and --labels must be given"),
        ("train --sise=8x8", "Did you mean: size"),
        ("train --label_frames=a", "whole numbers"),
        ("evaluate stray", "not a flag"),
    ],
)
def test_a_mistyped_command_says_what_is_wrong(command, line, message):
    assert message in command(*line.split(), status=2).err


def test_help_scores_and_plans_need_no_tensorflow(tmp_path):
    tiny.write_clip(tmp_path)
    lines = ["--help", *(f"{name} --help" for name in COMMANDS), "plan --shape=8x8x8x1"]
    lines.append("evaluate --prediction=truth.npy --truth=truth.npy")
    output, _ = processes.python("-c", WITHOUT_TENSORFLOW, *lines, cwd=tmp_path)
    assert output.endswith(f"{[0] * len(lines)}\n") and "--label_frames" in output


def test_an_input_too_large_for_a_memory_cap_is_refused_from_its_header(tmp_path):
    shape = 4000, 1000, 1000  # In Fortran's order, its frames cannot be read one by one.
    np.lib.format.open_memmap(tmp_path / "huge.npy", "w+", np.uint8, shape, fortran_order=True)
    _, errors = processes.python(
        *("-c", WITHOUT_TENSORFLOW, "train --input=huge.npy --labels=none --output_dir=out"),
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)),
    )
    assert "GB of memory" in errors and "--max_frames" in errors
