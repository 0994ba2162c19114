"""Moved to `step_cost.py`."""

from blr_keras.models.step_cost import NETWORKS
from blr_keras.models.step_cost import StepCost as Plan

__all__ = ["NETWORKS", "Plan"]
