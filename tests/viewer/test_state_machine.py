"""Whatever the user does, a run trains on just what the list and the layer Paint show."""

import contextlib
import itertools
import tempfile
from pathlib import Path

import numpy as np
from hypothesis import Phase, settings, stateful
from hypothesis import strategies as st

from blr_keras.errors import InputError
from blr_keras.viewer.painting.snapshot import Kind, Plane
from blr_keras.viewer.projects import export
from blr_keras.viewer.workbench import Workbench
from tests.viewer import fakes

SPANS = st.sampled_from([np.s_[:], np.s_[:2], np.s_[1:2], np.s_[2:5], np.s_[4:]])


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
        """The list, and the layer."""
        listed = {plane: each.kind for plane, each in self.drawing.snapshot.slices.items()}
        return listed, self.drawing.values.tolist()

    def read_off(self):
        """The ids that a user takes those to mean, with -1 for unknown. An id is its number - 1."""
        listed, painted = self.see()
        painted, ids = np.array(painted), np.full(fakes.SHAPE, -1)
        for plane, kind in listed.items():
            own = painted[plane.key] - 1
            own = own if kind == Kind.SCRIBBLES else np.maximum(own, 0)
            ids[plane.key] = np.maximum(ids[plane.key], own)
            assert own.max() == 0 if kind == Kind.EMPTY else own.max() >= (kind == Kind.WHOLE)
        assert (ids[painted > 0] >= 0).all(), "Some paint is on no listed slice."
        return ids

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
        expected = self.read_off()
        try:
            self.bench.runner.train()
        except InputError as error:
            if "thin strokes" in str(error):
                return self.run()
            assert len(np.unique(expected[expected >= 0])) < 2
        else:
            fakes.finish(self.bench)
            np.testing.assert_array_equal(fakes.to_ids(self.process.tasks[-1].labels[0]), expected)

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
        self.edit(lambda: (self.bench.load_labels(target / "labels"), fakes.finish(self.bench)))
        np.testing.assert_array_equal(self.read_off(), expected)
        assert self.see()[0].items() <= listed.items()

    @stateful.invariant()
    def what_would_be_trained_on_is_what_shows(self):
        numbers, expected = (1, 2, 3), self.read_off()
        label_map = self.bench.project.classes.to_label_map(numbers)
        labels = self.drawing.snapshot.to_labels(self.plane.axis, numbers, label_map)
        np.testing.assert_array_equal(fakes.to_ids(labels), expected)


def test_what_would_be_trained_on_is_always_what_the_list_shows():
    quick = settings(
        max_examples=25,
        stateful_step_count=30,
        derandomize=True,
        deadline=None,
        phases=[Phase.generate],  # Shrinking a failure takes minutes.
    )
    stateful.run_state_machine_as_test(Painting, settings=quick)
