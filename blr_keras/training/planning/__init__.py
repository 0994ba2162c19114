"""From cases and a request to a `TrainingPlan`. Only here does the kind of recipe matter.

`planner.make_plan` is the way in. `recipes` and `sizing` need no TensorFlow.
"""
