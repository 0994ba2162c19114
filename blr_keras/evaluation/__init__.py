"""Scores, measurements and pictures of masks. Importing this needs no TensorFlow or matplotlib."""

from blr_keras.evaluation.objects.instance_scores import InstanceScores, score_instances
from blr_keras.evaluation.objects.mesh import write_mesh
from blr_keras.evaluation.objects.table import ObjectTable, measure_objects, write_objects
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
    "InstanceScores",
    "ObjectScores",
    "ObjectTable",
    "Report",
    "Scores",
    "evaluate",
    "measure_objects",
    "open_ground_truth",
    "score",
    "score_instances",
    "size_rows",
    "suggest_slices",
    "write_cutouts",
    "write_mesh",
    "write_objects",
    "write_overlay",
    "write_preview",
    "write_report",
    "write_sizes",
]
