"""A short run of the fuzzer, and the kinds of fault that it looks for."""

import itertools
import json

import pytest

from blr_keras.data import dataset_json, read_labels
from blr_keras.errors import InputError
from tests.data.labels import fuzz
from tests.data.labels.test_polygons import shape, write_labelme
from tests.data.samples import blank


@pytest.mark.parametrize("kind", fuzz.VALID)
def test_mutated_files_are_read_or_refused(tmp_path, kind):
    assert set(itertools.islice(fuzz.inputs(kind, tmp_path, seed=0), 150)) == {True, False}


def test_dataset_json_may_hold_huge_numbers_and_broken_text(tmp_path):
    huge = "9" * 5000
    content = {"labels": {"c\ud800": 1}, "channel_names": {huge: "CT"}}
    (tmp_path / "dataset.json").write_text(json.dumps(content))
    assert dataset_json.beside(tmp_path) == dataset_json.Description({1: "c?"})
    for labels in ({"a": huge}, {huge: "b"}):
        (tmp_path / "dataset.json").write_text(json.dumps({"labels": {"c": 1, **labels}}))
        with pytest.raises(InputError, match=r"^.{,300}no whole number"):
            dataset_json.beside(tmp_path)


def test_an_endless_name_is_refused_in_a_short_message(tmp_path):
    for changes in ({"imagePath": "a1" * 5000}, {"shapes": [shape("a", kind="x" * 5000)]}):
        with pytest.raises(InputError) as refusal:
            read_labels(write_labelme(tmp_path / "0.json", **{"shapes": [], **changes}), blank())
        assert len(str(refusal.value)) < 600
