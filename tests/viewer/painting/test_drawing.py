import numpy as np
import pytest

from blr_keras import data
from blr_keras.data.labels.packed import as_volume
from blr_keras.errors import InputError
from blr_keras.viewer.painting import rounds
from blr_keras.viewer.painting.drawing import Drawing, Kind, Plane
from tests import processes
from tests.data import samples
from tests.data.kinds import KINDS, write

SHAPE = (9, 16, 20)


def paint(drawing, plane, where, value, kind=Kind.WHOLE):
    drawing.values[plane.key][where] = value
    drawing.set_kind(plane, kind)


def ids_of(classes, label_map):
    return np.array([*label_map.ids, -1])[classes]


def drawn_ids(drawing):
    drawn = drawing.snapshot()
    return ids_of([drawn.classes(Plane(0, index)) for index in range(SHAPE[0])], drawn.label_map)


def on_three_axes(ids=(1, 2)):
    """A drawing, and the ids that it stands for, with -1 for unknown."""
    drawing, expected = Drawing(SHAPE), np.full(SHAPE, -1)
    paint(drawing, Plane(0, 2), np.s_[3:9, 4:12], ids[0])
    paint(drawing, Plane(1, 5), np.s_[5:8, 13:17], ids[-1])
    paint(drawing, Plane(2, 1), np.s_[3:5, 8:14], drawing.background, Kind.SCRIBBLES)
    drawing.set_kind(Plane(0, 8), Kind.EMPTY)
    expected[2] = expected[8] = expected[:, 5] = expected[3:5, 8:14, 1] = 0
    expected[2, 3:9, 4:12], expected[5:8, 5, 13:17] = ids[0], ids[-1]
    return drawing, expected


def test_whole_masks_scribbles_and_empty_slices_of_any_axis_add_up():
    drawing, expected = on_three_axes()
    np.testing.assert_array_equal(drawn_ids(drawing), expected)
    assert list(drawing.labelled().values()) == [Kind.WHOLE, Kind.EMPTY, Kind.WHOLE, Kind.SCRIBBLES]


def test_an_erased_slice_does_not_count_though_another_crosses_it():
    drawing, expected = on_three_axes()
    drawing.clear(Plane(1, 5))
    assert Plane(1, 5) not in drawing.labelled()
    np.testing.assert_array_equal(drawn_ids(drawing)[2], expected[2])
    with pytest.raises(InputError, match="has paint on it"):
        drawing.set_kind(Plane(0, 2), Kind.EMPTY)


def test_accepting_a_mask_keeps_every_stroke_and_every_labelled_line():
    drawing, expected = on_three_axes()
    plane = Plane(0, 6)
    paint(drawing, plane, np.s_[0, 4:8], 1, Kind.SCRIBBLES)
    paint(drawing, plane, np.s_[9, 4:8], drawing.background, Kind.SCRIBBLES)
    drawing.accept(plane, np.full(SHAPE[1:], 2))
    merged = np.where(expected[6] < 0, 2, expected[6])
    merged[0, 4:8], merged[9, 4:8], merged[:, 1] = 1, 0, 0
    np.testing.assert_array_equal(drawn_ids(drawing)[6], merged)


def test_a_saved_drawing_comes_back_and_so_does_the_fixture(tmp_path):
    drawing, expected = on_three_axes()
    drawing.save(tmp_path / "drawing.npz")
    for path in (tmp_path, processes.ROOT / "tests/fixtures/format_2"):
        restored = Drawing(SHAPE)
        restored.restore(path / "drawing.npz")
        np.testing.assert_array_equal(drawn_ids(restored), expected)
        assert restored.labelled() == drawing.labelled()


@pytest.mark.parametrize("ids", [(1, 2), (255,), (3, 300)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_the_labels_that_a_run_reads_are_those_painted(tmp_path, kind, ids):
    source = data.open_volume(write(tmp_path, kind, samples.noise(SHAPE)))
    drawing, expected = on_three_axes(ids)
    flags = rounds.write_labels(tmp_path / "labels", source, drawing.snapshot(), axis=0)
    rules = data.LabelRules(None, 0, flags["unlabelled_id"], first_frame=flags.get("first_frame"))
    labels = data.read_labels(flags["labels"], source, rules)
    np.testing.assert_array_equal(ids_of(as_volume(labels, SHAPE), labels.label_map), expected)
    np.testing.assert_array_equal(drawn_ids(Drawing(SHAPE, labels)), expected)
