"""Turns the config of a `Segmenter` of formats 1 to 3 into today's."""

from typing import Any

_DIRECTIONS = {"R": (1, 0, 0), "A": (0, 1, 0), "S": (0, 0, 1)}
_DIRECTIONS |= {"L": (-1, 0, 0), "P": (0, -1, 0), "I": (0, 0, -1)}


def upgrade(config: dict[str, Any]) -> dict[str, Any]:
    """Returns the config of a `Segmenter`, which has a "pipeline" if `train` made the model."""
    config = dict(config)
    usage, features = config.pop("usage", {}), config.pop("features", None)
    config.setdefault("padding_value", None)  # Formats 1 and 2 count all slices.
    config["standardize"] = usage.get("standardize", True)
    if not usage.get("coding"):  # Only `train` set it.
        return config
    grid = dict(usage.get("grid", {}))  # Format 1 has none.
    grid |= {
        "axis": usage["slice_axis"],
        "size": [size for size in usage["working_size"] if size] or None,
        "standardize": usage["standardize"],
        "downsampling": grid.pop("shrink", ()),
    }
    grid["spacing"] = grid.get("spacing") or (None, None, None)
    if orientation := grid.pop("orientation", None):
        grid["directions"] = [_DIRECTIONS[letter] for letter in orientation]
    config["pipeline"] = {
        "grid": grid,
        "label_map": usage["coding"],
        "stages": _list_stages(usage, is_resized=bool(grid["size"])),
        "augmentations": usage.get("views", 1),
        "views": [0],
        "mirror": usage.get("mirror", False),
        "features": features,
        "boundary_network": usage.get("fine"),
        "expected_error": usage.get("expected_error"),
        "trained_on": usage.get("trained_on", {}),
    }
    return config


def _list_stages(usage: dict[str, Any], is_resized: bool) -> list[dict[str, Any]]:
    """Returns the configs of the stages, each of which had a boolean."""
    tracks, follows_edges = usage.get("tracks", False), usage.get("follows_edges", False)
    stages = [
        (usage.get("follows_motion"), "propagate", {"adapts_votes": tracks}),
        (tracks, "track", {}),
        (follows_edges or is_resized, "upsample", {"follows_edges": follows_edges}),
        (True, "refine", {}),
        (True, "mix", {}),
    ]
    return [{"name": name, "options": options} for is_on, name, options in stages if is_on]
