import numpy as np
import pytest

from blr_keras.training import pseudo_labels
from blr_keras.training.preparation import label_slices
from blr_keras.training.recipe import Augmentation
from blr_keras.training.sampling.sampler import PatchSampler
from tests.scenes import one_hot

ROWS, COLUMNS = np.indices((24, 24))


def disc(radius, column=12):
    return one_hot(1 * (np.hypot(ROWS - 12, COLUMNS - column) < radius))


def test_sure_corrections_are_taught_but_not_the_loss_of_a_thin_part():
    line, speck = (ROWS == 12) & (COLUMNS == 18), (ROWS == 0) & (COLUMNS == 0)
    own = one_hot(disc(3).argmax(-1) | line | speck)
    improved = disc(5)
    improved[23, 23] = 0.45, 0.55
    found = pseudo_labels.correct(own, improved)
    np.testing.assert_array_equal(found.argmax(-1), disc(5).argmax(-1) | line)


def test_patches_have_the_users_labels_where_there_are_any_and_pseudo_labels_elsewhere():
    scribble = disc(9) * (ROWS == 12)[..., None]
    case = label_slices(np.zeros((2, 24, 24, 1)), {0: scribble})
    case = pseudo_labels.add_pseudo_labels(case, [disc(4), disc(6)], trust=0.5)
    _, drawn = PatchSampler([case], (1, 24, 24), 200, (1, 1, 1), Augmentation(), 0).draw_batch(0)
    merged = np.where((ROWS == 12)[..., None], scribble, disc(4))
    counts = [
        sum(np.array_equal(x[0], kind) for x in drawn) for kind in (scribble, merged, disc(6))
    ]
    np.testing.assert_allclose(counts, [140, 30, 30], atol=15)


@pytest.mark.parametrize(
    ("label", "found", "trust"),
    [
        (disc(8), disc(7), 1),
        (disc(2), disc(0), 1),
        (disc(8), disc(0), 0),
        (disc(5, 5), disc(8, 20), 0),
    ],
    ids=["good", "misses a tip", "misses all", "elsewhere"],
)
def test_a_network_is_trusted_unless_it_fails_on_much_of_an_object(label, found, trust):
    case = label_slices(np.zeros((5, 24, 24, 1)), {0: label})
    assert pseudo_labels.measure_trust(case, [found, *[disc(8)] * 4]) == trust
