from pathlib import Path

import numpy as np
import pytest

from blr_keras.cli import train
from blr_keras.cli.main import parse
from blr_keras.errors import InputError
from blr_keras.runs import flag_files
from tests import processes

TEXT = '# A run\n--input="my clips/é.mp4"\n\n  --steps=5\n--label_frames=4, 29\n--sparse_labels\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_flag_file_reads_alike_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "run.flags").write_text(TEXT, encoding, newline=newline)
    parse(train.FLAGS, ["--flagfile", str(tmp_path / "run.flags")])
    flags = train.FLAGS
    assert (flags.input, flags.steps) == ([Path("my clips/é.mp4")], 5)
    assert (flags.label_frames, flags.sparse_labels) == ((4, 29), True)


def test_the_command_line_wins_also_for_a_repeatable_flag(tmp_path):
    (tmp_path / "run.flags").write_text(TEXT, "utf-8")
    parse(train.FLAGS, [f"--flagfile={tmp_path / 'run.flags'}", "--input=other", "--steps=6"])
    assert (train.FLAGS.input, train.FLAGS.steps) == ([Path("other")], 6)


def test_any_text_survives_writing_and_reading(tmp_path):
    rng, letters = (
        np.random.default_rng(0),
        [*"a é\"'#=\\\n\t\u00a0\u2028\u201c\u201d$", "json:", " \\", " # "],
    )
    values = ["".join(rng.choice(letters, rng.integers(1, 6))) for _ in range(500)]
    (tmp_path / "run.flags").write_text(flag_files.to_text(("size", v) for v in values), "utf-8")
    found = flag_files.expand([f"--flagfile={tmp_path / 'run.flags'}"], train.FLAGS)
    assert found == [f"--size={value}" for value in values]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("--input=é".encode("cp1252"), "not UTF-8 text"),
        ("--steps=5".encode("utf-16"), "not UTF-8 text"),
        (b"--steps 5", "Line 1"),
        (b"--steps = 5", "Line 1"),
        (b"--output_dir= run", "Line 1"),
        (b"--output_dir=run \\\n--steps=5", "Line 1"),
        ("--output_dir=\u201cmy run\u201d".encode(), "Line 1"),
        (b"--output_dir=run  # The second try", "comment after it"),
        (b"--steps=5\nseed: 3", "Line 2"),
        (b"--flagfile=run.flags", "includes itself"),
    ],
)
def test_an_ambiguous_file_is_refused(tmp_path, monkeypatch, content, message):
    monkeypatch.chdir(tmp_path)
    Path("run.flags").write_bytes(content)
    with pytest.raises(InputError, match=message):
        parse(train.FLAGS, ["--flagfile=run.flags"])


def test_accented_paths_open_in_an_ascii_locale(tmp_path):
    np.save(tmp_path / "é.npy", np.eye(4, dtype=np.uint8))
    (tmp_path / "run.flags").write_text("--prediction=é.npy\n--truth=é.npy\n--json", "utf-8")
    env = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    script = processes.ROOT / "scripts" / "evaluate.py"
    assert '"j": 1.0' in processes.python(script, "--flagfile=run.flags", cwd=tmp_path, env=env)[0]
