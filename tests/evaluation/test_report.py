import dataclasses

import numpy as np
import pytest
from PIL import Image

from blr_keras.data import LabelMap, Labels, array_source, labels_from_arrays, open_volume
from blr_keras.evaluation import Report, write_preview, write_report
from blr_keras.evaluation.report import views_of
from blr_keras.evaluation.views import take_planes
from tests.data.samples import boxes, noise, write_folder

VOLUME = noise((5, 24, 32, 2), np.float32) * 1e-6
CODING = LabelMap((0, 255), names={255: r"$\nocommand{$"})
REPORT = Report(
    title=r"cost_$\nocommand{$ 熊",
    source=array_source(VOLUME),
    masks=np.stack([boxes(1)] * 5),
    labels=Labels(0, {1: boxes(0, 1, dtype=np.int16)}, (1,), CODING),
    axis=0,
    labelled=(1,),
    losses=[1.0, 0.2, 0.01],
    ranks=[4, 4, 8],
    uncertainty=np.linspace(0, 1, 5),
    suggested=(4,),
)


def red_share(path):
    red, green, blue = np.asarray(Image.open(path).convert("RGB"), int).transpose(2, 0, 1)
    return np.mean((red > green + 80) & (abs(green - blue) < 10))


@pytest.mark.filterwarnings("error")
def test_the_object_is_tinted_and_names_are_not_parsed(tmp_path):
    scored = {"j_by_slice": {0: 0.5, 3: 1.0}, "phase_starts": (2,)}
    turned = {"axis": 2, "masks": np.moveaxis(REPORT.masks, 2, 0)}
    write_report(tmp_path / "report.png", dataclasses.replace(REPORT, **scored, **turned))
    assert red_share(tmp_path / "report.png") > 0.02


@pytest.mark.filterwarnings("error")
def test_one_blank_frame_without_training_still_gives_a_report(tmp_path):
    blank = {"source": array_source(np.zeros((1, 4, 4, 1))), "masks": np.zeros((1, 4, 4), int)}
    untrained = {"losses": [], "ranks": [], "uncertainty": [0.0], "labelled": (), "suggested": ()}
    report = dataclasses.replace(REPORT, labels=Labels(0, {}, (), CODING), **blank, **untrained)
    write_report(tmp_path / "report.png", report)
    assert red_share(tmp_path / "report.png") < 0.001  # The legend.


def test_a_clip_shows_a_labelled_frame_and_a_strip_with_the_least_certain_at_full_size(tmp_path):
    frames, doubt = noise((20, 24, 32)), np.zeros(20)
    doubt[[1, 7]] = 2, 1
    clip = {"source": open_volume(write_folder(tmp_path, frames)), "uncertainty": doubt}
    report = dataclasses.replace(REPORT, masks=noise((20, 24, 32), top=2), **clip)
    drawn, *strip = views_of(report, None)
    assert drawn.title == "Your labels: frame 1"
    np.testing.assert_array_equal(drawn.classes, boxes(0, 1))
    assert len(strip) == 5 and strip[1].title == "Least certain: frame 7"
    np.testing.assert_array_equal(strip[1].picture[..., 0], frames[7])
    np.testing.assert_array_equal(strip[1].classes, report.masks[7])


@pytest.mark.parametrize("axis", range(3))
def test_planes_of_every_axis_are_cut_from_a_stream_of_slices(axis):
    planes = take_planes(iter(np.moveaxis(VOLUME, axis, 0)), axis, [(0, 3), (1, 2), (2, 4)])
    assert len(planes) == 3
    for (along, index), plane in planes.items():
        np.testing.assert_array_equal(plane, VOLUME.take(index, along))


def test_the_preview_tints_the_labels_where_they_lie(tmp_path):
    labels = labels_from_arrays({2: boxes(1)}, VOLUME.shape)
    write_preview(tmp_path / "a.png", [(array_source(np.zeros((5, 24, 32))), labels)])
    red, green, _ = np.asarray(Image.open(tmp_path / "a.png").convert("RGB"), int).transpose(
        2, 0, 1
    )
    _, columns = np.nonzero((red > green + 80)[: 3 * len(red) // 4])
    assert len(columns) > 0.03 * red.size and columns.max() < red.shape[1] / 2
