"""Scores and pictures of masks. Importing this package imports no TensorFlow or matplotlib."""

from blr_keras.evaluation.overlay import write_cutouts, write_overlay
from blr_keras.evaluation.preview import write_preview
from blr_keras.evaluation.report import Report, write_report
from blr_keras.evaluation.scores import (
    GroundTruth,
    ObjectScores,
    Scores,
    evaluate,
    open_ground_truth,
    score,
)
from blr_keras.evaluation.sizes import size_rows, write_sizes
from blr_keras.evaluation.suggest import suggest_slices

__all__ = [
    "GroundTruth",
    "ObjectScores",
    "Report",
    "Scores",
    "evaluate",
    "open_ground_truth",
    "score",
    "size_rows",
    "suggest_slices",
    "write_cutouts",
    "write_overlay",
    "write_preview",
    "write_report",
    "write_sizes",
]
