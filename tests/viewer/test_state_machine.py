"""Whatever the user does, a run trains on just what the list and the layer Paint show, and the
masks that show and are exported are those of the chosen run with that paint and its edits."""

import contextlib
import itertools
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, settings, stateful
from hypothesis import strategies as st
from scipy import ndimage

from blr_keras import data
from blr_keras.errors import InputError
from blr_keras.viewer.painting.snapshot import Kind, Plane
from blr_keras.viewer.projects import export
from blr_keras.viewer.workbench import Workbench
from tests.viewer import fakes

SPANS = st.sampled_from([np.s_[:], np.s_[:2], np.s_[1:2], np.s_[2:5], np.s_[4:]])
PLACES = st.integers(0, 999)  # Picks one of the voxels that can be clicked.


def find_blobs(seed):
    """What a model finds: some boxes, which may touch, and differ from run to run."""
    found = np.zeros(fakes.SHAPE, bool)
    for z, y, x in np.random.default_rng(seed).integers(0, (3, 13, 17), (7, 3)):
        found[z : z + 3, y : y + 4, x : x + 4] = True
    return found


class Painting(stateful.RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.scratch, self.process = tempfile.TemporaryDirectory(), fakes.FakeProcess()
        self.names = (Path(self.scratch.name, str(n)) for n in itertools.count())
        self.bench, self.plane = Workbench(self.process), Plane(0, 1)
        self.bench.open(fakes.write_stack(Path(self.scratch.name, "a.tif")))
        fakes.finish(self.bench)
        self.bench.project.classes.add()
        self.earlier, self.later = [], []
        self.predictions, self.chosen = [], 0  # Each run's ids, and the run that should show.
        self.paint(np.s_[2:5], np.s_[2:5], 2)
        self.paint(np.s_[:2], np.s_[:], 1)
        self.run()

    def teardown(self):
        self.bench.close()
        self.scratch.cleanup()

    @property
    def drawing(self):
        return self.bench.image.drawing

    def see(self):
        """The list, the layer, and the edits."""
        drawn = self.drawing.snapshot
        listed = {plane: each.kind for plane, each in drawn.slices.items()}
        return listed, self.drawing.values.tolist(), (drawn.joins, drawn.removals)

    def read_off(self):
        """The ids that a user takes those to mean, with -1 for unknown. An id is its number - 1."""
        listed, painted, _ = self.see()
        painted, ids = np.array(painted), np.full(fakes.SHAPE, -1)
        for plane, kind in listed.items():
            own = painted[plane.key] - 1
            own = own if kind == Kind.SCRIBBLES else np.maximum(own, 0)
            ids[plane.key] = np.maximum(ids[plane.key], own)
            assert own.max() == 0 if kind == Kind.EMPTY else own.max() >= (kind == Kind.WHOLE)
        assert (ids[painted > 0] >= 0).all(), "Some paint is on no listed slice."
        return ids

    def expect_masks(self):
        """The ids that should show."""
        known, ids = self.read_off(), self.predictions[self.chosen].copy()
        result = self.bench.image.masks.result
        found = np.moveaxis(result._objects.numbers, 0, result.axis) if result.counted else 0 * ids
        for removal in self.drawing.snapshot.removals:
            ids[*(voxels := removal.list_voxels()).T] = 0
            for number in np.unique(found[*voxels.T]):
                if number and np.sum(found[*voxels.T] == number) > 0.8 * np.sum(found == number):
                    ids[found == number] = 0  # Nothing is left of what another run finds there.
        return np.where(known >= 0, known, ids)

    def find_objects(self):
        """A number for each object: as the layer Objects has it, or else for all that touches."""
        ids, objects = self.expect_masks(), np.asarray(self.bench.image.masks.objects).astype(int)
        for id_ in np.unique(ids[(ids > 0) & (objects == 0)]):
            pieces = ndimage.label(ids == id_, np.ones((3, 3, 3)))[0]
            objects += (pieces > 0) * (pieces + objects.max())
        return objects

    def pick_voxel(self, place):
        """A voxel of an object on the slice that shows, if it has any."""
        voxels = np.argwhere(self.expect_masks())
        voxels = voxels[voxels[:, self.plane.axis] == self.plane.position]
        return tuple(voxels[place % len(voxels)].tolist()) if len(voxels) else None

    def edit(self, change):
        before = self.see()
        change()
        if self.see() != before:
            self.earlier.append(before)
            self.later.clear()

    @stateful.rule(axis=st.integers(0, 2), position=st.sampled_from([1, 4]))
    def switch_axis(self, axis, position):
        self.plane = Plane(axis, position)

    @stateful.rule(rows=SPANS, columns=SPANS, number=st.integers(0, 3))
    def paint(self, rows, columns, number):
        was_listed = self.plane in self.see()[0]
        self.edit(lambda: fakes.stroke(self.drawing, self.plane, (rows, columns), number))
        assert (self.drawing.values[self.plane.key][rows, columns] == number).all()
        assert was_listed or self.see()[0].get(self.plane, Kind.SCRIBBLES) == Kind.SCRIBBLES

    @stateful.rule(is_whole=st.booleans())
    def tick_whole_mask(self, is_whole):
        self.edit(lambda: self.drawing.set_whole(self.plane, is_whole))

    @stateful.rule()
    def accept(self):
        known = self.read_off()
        with contextlib.suppress(InputError):  # If it is a whole mask already.
            self.edit(lambda: self.bench.accept(self.plane))
        assert (self.read_off()[self.plane.key] >= 0).all()
        np.testing.assert_array_equal(self.read_off()[known >= 0], known[known >= 0])

    @stateful.rule()
    def clear(self):
        self.edit(lambda: self.drawing.clear(self.plane))
        assert self.plane not in self.see()[0]

    @stateful.rule(place=PLACES)
    def remove_object(self, place):
        if voxel := self.pick_voxel(place):
            before, objects = self.expect_masks(), self.find_objects()
            self.edit(lambda: self.bench.remove_object(voxel))
            is_gone = objects == objects[voxel]
            np.testing.assert_array_equal(self.expect_masks(), before * ~is_gone)

    @stateful.rule(place=PLACES)
    def join_objects(self, place):
        if voxel := self.pick_voxel(place):
            ids, before = self.expect_masks(), self.find_objects()
            others = ((ids == ids[voxel]) & (before != before[voxel]))[self.plane.key]
            with contextlib.nullcontext() if others.any() else pytest.raises(InputError):
                self.edit(lambda: self.bench.join_objects(voxel, self.plane.axis))
            after = self.find_objects()
            assert (after[self.plane.key][others] == after[voxel]).any() == others.any()
            is_new = self.expect_masks() != ids
            assert np.isin(after[is_new], after[~is_new]).all(), "The line is an object of its own."

    @stateful.rule(number=st.sampled_from([None, 2, 2, 3]))
    def tick_objects(self, number):
        self.bench.count_objects(number)
        fakes.finish(self.bench)

    @stateful.rule(place=PLACES)
    def go_to_a_run_and_compare_the_last(self, place):
        project, self.chosen = self.bench.project, place % len(self.predictions)
        self.bench.go_to_run(project.runs[self.chosen])
        fakes.finish(self.bench)
        project.compare(project.runs[-1])
        last = self.predictions[-1]
        np.testing.assert_array_equal(self.bench.image.masks.compared, (last + 1) * (last > 0))

    @stateful.rule(backwards=st.booleans())
    def undo_or_redo(self, backwards):
        source, target = (self.earlier, self.later)[:: 1 if backwards else -1]
        expected = source.pop() if source else self.see()
        if expected != self.see():
            target.append(self.see())
        self.drawing.undo() if backwards else self.drawing.redo()
        assert self.see() == expected

    @stateful.rule()
    def run(self):
        expected, self.process.found = self.read_off(), find_blobs(len(self.predictions))
        try:
            self.bench.runner.train()
        except InputError as error:
            if "thin strokes" in str(error):
                return self.run()
            assert len(np.unique(expected[expected >= 0])) < 2
        else:
            fakes.finish(self.bench)
            np.testing.assert_array_equal(fakes.to_ids(self.process.tasks[-1].labels[0]), expected)
            self.chosen = len(self.predictions)
            self.predictions.append(
                np.where(self.process.found, expected.max(), expected[expected >= 0].min())
            )

    @stateful.rule(moves=st.booleans())
    def save_and_reopen(self, moves):
        before, path = self.see(), self.bench.project.path
        if moves:
            self.bench.save_as(path := next(self.names))
            fakes.finish(self.bench)
        self.bench.close()
        self.bench = Workbench(self.process)
        self.bench.open(path.rename(next(self.names)) if moves else path)
        fakes.finish(self.bench)
        self.earlier, self.later = [], []
        assert self.see() == before

    @stateful.precondition(lambda self: self.see()[0])
    @stateful.rule()
    def export_and_load_the_labels(self):
        listed, expected, target = self.see()[0], self.read_off(), next(self.names)
        self.bench.export(target, export.Options(table=False))
        fakes.finish(self.bench)
        masks, written = self.bench.image.masks, ["masks"]
        shown = [self.expect_masks(), masks.objects][: 1 + bool(masks.result.counted)]
        if (target / "objects").exists():
            written.append("objects")
        for folder, values in zip(written, shown[-len(written) :], strict=True):
            found = data.open_volume(target / folder / "a.tif").read()[..., 0]
            np.testing.assert_array_equal(found, values)
        self.edit(lambda: (self.bench.load_labels(target / "labels"), fakes.finish(self.bench)))
        np.testing.assert_array_equal(self.read_off(), expected)
        assert self.see()[0].items() <= listed.items()

    @stateful.invariant()
    def what_would_be_trained_on_is_what_shows(self):
        numbers, expected = (1, 2, 3), self.read_off()
        label_map = self.bench.project.classes.to_label_map(numbers)
        labels = self.drawing.snapshot.to_labels(self.plane.axis, numbers, label_map)
        np.testing.assert_array_equal(fakes.to_ids(labels), expected)

    @stateful.invariant()
    def the_masks_are_the_chosen_run_with_the_paint_and_the_edits(self):
        masks, ids = self.bench.image.masks, self.expect_masks()
        np.testing.assert_array_equal(masks.numbers, (ids + 1) * (ids > 0))
        assert len(self.bench.project.runs) == len(self.predictions)
        if counted := masks.result.counted:
            objects, is_counted = np.asarray(masks.objects), ids == counted - 1
            np.testing.assert_array_equal(objects > 0, is_counted)
            assert masks.corrected.count == len(np.unique(objects[is_counted]))
            for first, second in self.drawing.snapshot.joins:
                assert objects[first] == objects[second] or ids[first] != ids[second]


def test_the_run_and_the_masks_always_follow_what_the_user_has_done():
    quick = settings(
        max_examples=15,
        stateful_step_count=40,
        derandomize=True,
        deadline=None,
        phases=[Phase.generate],  # Shrinking a failure takes minutes.
    )
    stateful.run_state_machine_as_test(Painting, settings=quick)
