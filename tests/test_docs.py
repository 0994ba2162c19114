"""The manual's examples and the docstrings' run, and its commands use flags that exist."""

import doctest
import importlib
import re
import shlex

import keras
import nibabel
import numpy as np
import pytest
import tensorflow as tf

import blr_keras as blr
from blr_keras.cli.main import parse
from tests import processes, tiny

PAGES = [processes.ROOT / "README.md", *sorted((processes.ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def examples(page):
    """But for those that need DAVIS's archive, which tests/data runs on a small one."""
    return [code for code in blocks(page, "python") if "tfds.load" not in code]


@pytest.mark.usefixtures("tiny_recipes")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda p: p.name)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    video, masks = tiny.clip()
    for name, array in {"scan": video[..., 0], "labels": masks}.items():
        nibabel.save(nibabel.Nifti1Image(array, np.diag([2, 2, 2, 1])), f"{name}.nii.gz")
    names = {"video": video, "masks": masks}
    for code in examples(page):
        exec(code, names)
    assert names["blr"] is blr


def test_the_commands_shown_parse():
    text = "".join(code for page in PAGES for code in blocks(page, "console")).replace("\\\n", "")
    commands = re.findall(r"blr-keras (\w+)(.*)", text)
    assert len(commands) > 5
    for name, rest in commands:
        flags = [word for word in shlex.split(rest, comments=True) if "--flagfile" not in word]
        parse(importlib.import_module(f"blr_keras.cli.{name}").FLAGS, flags)


@pytest.mark.parametrize("name", [n for n in blr.__all__ if n[0].isupper()])
def test_the_docstring_examples_run(name):
    names = {"blr": blr, "tf": tf, "np": np, "keras": keras}
    names |= {public: getattr(blr, public) for public in blr.__all__}
    test = doctest.DocTestParser().get_doctest(getattr(blr, name).__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
