"""The format that docs/contributing.md shows works as it stands there."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from blr_keras.data import Geometry, LabelMap, open_volume, write_masks, writers
from blr_keras.data.formats import registry
from blr_keras.data.formats.source import ReadOptions
from blr_keras.data.formats.writing import Output, Writable
from blr_keras.data.geometry import valid_spacing
from tests.data.samples import noise, write_nifti
from tests.processes import ROOT


def test_one_class_and_one_line_read_and_write_a_new_format(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    used = (Iterator, Path, Geometry, ReadOptions, Output, Writable, valid_spacing)
    names = {each.__name__: each for each in used} | {"np": np}
    exec(re.search(r"class NpzSource.*?(?=```)", page, re.DOTALL)[0], names)
    for module in (registry, writers):
        monkeypatch.setattr(module, "FORMATS", (names["NpzSource"], *module.FORMATS))
    ids = noise((4, 5, 6), top=2)
    source = open_volume(write_nifti(tmp_path / "a.nii", ids))
    write_masks(tmp_path / "b.npz", ids, source, LabelMap((0, 1)))
    masks = open_volume(tmp_path / "b.npz")
    np.testing.assert_array_equal(masks.read()[..., 0], ids.T)
    assert masks.geometry.spacing == (3, 2, 1.5)
