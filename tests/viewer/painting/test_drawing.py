import numpy as np
import pytest

from blr_keras import data
from blr_keras.errors import InputError
from blr_keras.viewer.painting import label_files
from blr_keras.viewer.painting.classes import BACKGROUND, Classes
from blr_keras.viewer.painting.drawing import Drawing
from blr_keras.viewer.painting.snapshot import Kind, Plane
from tests.data import samples
from tests.data.kinds import KINDS, write
from tests.viewer.fakes import stroke, to_ids

SHAPE = (9, 16, 20)


def on_three_axes(ids=(1, 2)):
    """A drawing, its classes, and the ids that it stands for, with -1 for unknown."""
    drawing, classes, expected = Drawing(SHAPE), Classes(), np.full(SHAPE, -1)
    numbers = classes.adopt(data.LabelMap(ids))
    stroke(drawing, Plane(0, 2), np.s_[3:9, 4:12], numbers[0])
    stroke(drawing, Plane(1, 5), np.s_[5:8, 13:17], numbers[-1])
    stroke(drawing, Plane(2, 1), np.s_[3:5, 8:14], BACKGROUND)
    for plane in (Plane(0, 2), Plane(1, 5), Plane(0, 8)):
        drawing.set_whole(plane, True)
    expected[2] = expected[8] = expected[:, 5] = expected[3:5, 8:14, 1] = 0
    expected[2, 3:9, 4:12], expected[5:8, 5, 13:17] = ids[0], ids[-1]
    return drawing, classes, expected


def to_labels(drawing, classes, axis=0):
    numbers = classes.sort(drawing.snapshot.numbers)
    return drawing.snapshot.to_labels(axis, numbers, classes.to_label_map(numbers))


def kinds(drawing):
    return {plane: each.kind for plane, each in drawing.snapshot.slices.items()}


@pytest.mark.parametrize("axis", range(3))
def test_whole_masks_scribbles_and_empty_slices_of_any_axis_add_up(axis):
    drawing, classes, expected = on_three_axes()
    np.testing.assert_array_equal(to_ids(to_labels(drawing, classes, axis), SHAPE), expected)
    assert list(kinds(drawing).values()) == [Kind.WHOLE, Kind.EMPTY, Kind.WHOLE, Kind.SCRIBBLES]


def test_an_erased_slice_does_not_count_though_another_crosses_it():
    drawing, classes, expected = on_three_axes()
    stroke(drawing, Plane(1, 5), np.s_[5:8, :], 0)
    assert Plane(1, 5) not in kinds(drawing)
    np.testing.assert_array_equal(to_ids(to_labels(drawing, classes), SHAPE)[2], expected[2])
    with pytest.raises(InputError, match="has an object painted on it"):
        drawing.mark_empty(Plane(0, 2))


def test_accepting_a_mask_keeps_every_stroke_and_every_whole_mask_that_crosses():
    drawing, classes, expected = on_three_axes()
    plane = Plane(0, 6)
    stroke(drawing, plane, np.s_[0, 4:8], 2)
    stroke(drawing, plane, np.s_[9, 4:8], BACKGROUND)
    drawing.accept(plane, np.full(SHAPE[1:], 3))
    merged = np.where(expected[6] < 0, 2, expected[6])
    merged[0, 4:8], merged[9, 4:8] = 1, 0
    np.testing.assert_array_equal(to_ids(to_labels(drawing, classes), SHAPE)[6], merged)


def test_undoing_an_accepted_mask_makes_scribbles_of_the_slice_again():
    drawing, plane = Drawing(SHAPE), Plane(0, 4)
    stroke(drawing, plane, np.s_[9, 4:8], BACKGROUND)
    before, mask = drawing.snapshot, np.zeros(SHAPE[1:], int)
    mask[:5] = 2
    drawing.accept(plane, mask)
    after = drawing.snapshot
    drawing.undo()
    assert kinds(drawing) == {plane: Kind.SCRIBBLES} and drawing.snapshot == before
    drawing.redo()
    assert kinds(drawing) == {plane: Kind.WHOLE} and drawing.snapshot == after


def test_thin_strokes_are_a_whole_mask_only_on_request_and_the_list_says_so():
    drawing, plane = Drawing((2, 64, 64)), Plane(0, 1)
    stroke(drawing, plane, np.s_[20:22, 5:60], 2)
    assert drawing.snapshot.slices[plane].describe() == "scribbles"
    drawing.set_whole(plane, True)
    assert drawing.snapshot.slices[plane].describe() == "whole mask, but only thin strokes"
    stroke(drawing, plane, np.s_[20:50, 5:60], 2)
    assert drawing.snapshot.slices[plane].describe() == "whole mask"


def test_a_layer_of_labels_has_scribbles_where_it_is_thin_and_whole_masks_elsewhere():
    ids = np.zeros((5, 64, 64), int)
    ids[0, 20:22, 5:60] = ids[3, 20:50, 5:60] = 4
    given = label_files.read_array(ids, data.array_source(ids))
    drawing = Drawing(ids.shape, given.to_paint(ids.shape, Classes().adopt(given.labels.label_map)))
    assert kinds(drawing) == {Plane(0, 0): Kind.SCRIBBLES, Plane(0, 3): Kind.WHOLE}
    np.testing.assert_array_equal(drawing.values, ids // 2)
    with pytest.raises(InputError, match="That layer is 64x64, but the image is 5x64x64"):
        label_files.read_array(ids[0], data.array_source(ids))


def test_a_file_of_thin_strokes_is_loaded_as_scribbles(tmp_path):
    ids = np.zeros((5, 200, 200), np.uint8)
    ids[2, 20:22, 5:60], ids[2, 90:150, 70:72] = 1, 2
    np.save(tmp_path / "a.npy", ids)
    source, rules = data.array_source(0 * ids), data.LabelRules(blank_is_unlabelled=True)
    given = label_files.read_file(tmp_path / "a.npy", source, rules)
    drawing = Drawing(ids.shape, given.to_paint(ids.shape, Classes().adopt(given.labels.label_map)))
    assert kinds(drawing) == {Plane(0, 2): Kind.SCRIBBLES}


def test_classes_match_by_name_before_id_and_get_colours_of_their_own():
    classes = Classes()
    assert classes.adopt(data.LabelMap((0, 1, 65535), names={1: "cell"})) == (1, 2, 3)
    assert classes.adopt(data.LabelMap((1, 7), names={1: "nucleus", 7: "cell"})) == (4, 2)
    assert [(x.id, x.name) for x in classes] == [
        (0, ""),
        (1, "cell"),
        (65535, ""),
        (65536, "nucleus"),
    ]
    colours = [each.colour for each in classes]
    assert len(set(colours)) == 4 and all(max(each) - min(each) > 100 for each in colours)


@pytest.mark.parametrize("ids", [(1, 2), (255,), (3, 300)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_written_labels_need_no_flags_and_come_back_as_painted(tmp_path, kind, ids):
    source = data.open_volume(write(tmp_path, kind, samples.noise(SHAPE)))
    drawing, classes, expected = on_three_axes(ids)
    label_files.write(tmp_path / "labels", source, drawing.snapshot, to_labels(drawing, classes))
    given = label_files.read_file(tmp_path / "labels", source, data.LabelRules())
    np.testing.assert_array_equal(to_ids(given.labels, SHAPE), expected)
    again = Drawing(SHAPE, given.to_paint(SHAPE, classes.adopt(given.labels.label_map)))
    assert again.snapshot == drawing.snapshot
