import dataclasses

import numpy as np
import pytest
from PIL import Image

from blr_keras.data import Coding
from blr_keras.evaluation import Report, write_report
from tests.data.samples import boxes, noise

REPORT = Report(
    title=r"cost_$\nocommand{$ 熊",
    volume=noise((5, 24, 32, 2), np.float32) * 1e-6,
    masks=np.stack([boxes(1)] * 5),
    coding=Coding((0, 255)),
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
def test_the_object_is_tinted_and_the_title_is_not_parsed(tmp_path):
    scored = {"axis": 2, "j_by_slice": {0: 0.5, 3: 1.0}, "aspect": (4, 1, 1), "phase_starts": (2,)}
    write_report(tmp_path / "report.png", dataclasses.replace(REPORT, **scored))
    assert red_share(tmp_path / "report.png") > 0.02


@pytest.mark.filterwarnings("error")
def test_one_blank_frame_without_training_still_gives_a_report(tmp_path):
    blank = {"volume": np.zeros((1, 4, 4, 1)), "masks": np.zeros((1, 4, 4), int)}
    untrained = {"losses": [], "ranks": [], "uncertainty": [0.0], "labelled": (), "suggested": ()}
    write_report(tmp_path / "report.png", dataclasses.replace(REPORT, **blank, **untrained))
    assert red_share(tmp_path / "report.png") == 0
