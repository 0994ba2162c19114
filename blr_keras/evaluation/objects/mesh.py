"""The surfaces of objects, as closed triangle meshes."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from blr_keras.data.formats.source import Source, stack
from blr_keras.data.labels.label_map import LabelMap
from blr_keras.data.memory import require_memory
from blr_keras.errors import InputError, optional_import
from blr_keras.evaluation.objects.components import Components
from blr_keras.evaluation.objects.masks import ObjectMasks
from blr_keras.evaluation.objects.table import reslice
from blr_keras.files import PathLike, atomic

EXTENSIONS = (".stl", ".ply", ".obj")
# At exactly a half, voxels that meet along an edge would give surfaces that touch there.
_LEVEL = 0.49
_MOST_SMOOTHING = 0.35  # In voxels along each axis, so that thin parts do not collapse.
_VOLUME_TOLERANCE, _MOST_ROUNDS, _LONGEST_STEP = 1e-3, 20, 0.2
_BYTES_PER_TRIANGLE = 500
_HINT = "Crop the masks, or scale them down."


def check_mesh(path: PathLike, source: Source) -> None:
    """Refuses a file name or an input that `write_mesh` cannot serve."""
    if Path(path).suffix.lower() not in EXTENSIONS:
        raise InputError(f"A mesh is a .stl, .ply or .obj file. Give {path} such an extension.")
    if min(source.shape[:3]) == 1:
        raise InputError(f"{source.path} is a single slice, and a mesh needs a volume.")
    if source.times > 1:
        raise InputError(
            f"A mesh holds one volume, and {source.path} has {source.times}. Save one alone."
        )


def write_mesh(
    path: PathLike,
    masks: Iterable[np.ndarray],
    axis: int,
    source: Source,
    label_map: LabelMap,
) -> None:
    """Writes a closed surface around each object, where ITK and Slicer put the masks.

    Args:
        path: A .stl, .ply or .obj file. PLY has the classes' colours, and OBJ named parts too.
        masks: Class indices, as slices of `axis`. The masks are gone through more than once.
        axis: The axis of those slices.
        source: The input, which gives the geometry.
        label_map: The ids, names and colours of the classes.
    """
    write_surfaces(path, ObjectMasks.of(reslice(masks, axis, 0, source), label_map), source)


def write_surfaces(path: PathLike, objects: ObjectMasks, source: Source) -> None:
    """Does as `write_mesh`, for masks that are objects already."""
    check_mesh(path, source)
    trimesh = optional_import("trimesh", "Writing a mesh")
    found, label_map = objects.find(), objects.label_map
    if not found.count:
        raise InputError("The masks show no object, so there is no surface to write as a mesh.")
    vertices, faces, owners = _trace_surfaces(found)
    require_memory(_BYTES_PER_TRIANGLE * len(faces), f"A mesh of {len(faces):,} triangles", _HINT)
    smoothed = trimesh.Trimesh(vertices, faces, process=False)
    trimesh.smoothing.filter_taubin(smoothed, 0.5, 0.53, iterations=20)
    vertices = vertices + (smoothed.vertices - vertices).clip(-_MOST_SMOOTHING, _MOST_SMOOTHING)
    vertices = _fit_volumes(np.asarray(vertices), faces, owners, found.voxels)
    place = source.geometry.place("mm" if source.is_in_millimetres else None)
    if np.linalg.det(place) < 0:  # A mirror turns the triangles inside out.
        faces = faces[:, ::-1]
    positions = trimesh.transform_points(vertices + found.low[owners], place)
    classes = objects.classes[found.values]
    colours = label_map.tints[label_map.to_tint_indices(classes)][owners]
    mesh = trimesh.Trimesh(positions, faces, vertex_colors=colours, process=False)
    kind, options = Path(path).suffix.lower()[1:], {}
    if kind == "obj":
        pairs = zip(classes, objects.number(found), strict=True)
        names = [_name_part(label_map, index, number) for index, number in pairs]
        # Each object's vertices and triangles follow those of the one before.
        starts = owners.searchsorted(range(found.count + 1))
        parts = np.split(faces, owners[faces[:, 0]].searchsorted(range(1, found.count)))
        meshes = [
            trimesh.Trimesh(positions[i:j], part - i, vertex_colors=colours[i:j], process=False)
            for part, i, j in zip(parts, starts, starts[1:], strict=False)
        ]
        mesh = trimesh.Scene(dict(zip(names, meshes, strict=True)))
        least_step = np.linalg.norm(place[:3, :3], axis=0).min()
        options = {"digits": max(1, 5 - math.floor(math.log10(least_step)))}
    with atomic(path) as partial, partial.open("wb") as file:
        mesh.export(file, kind, **options)


def _trace_surfaces(found: Components) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Runs marching cubes on each object.

    Returns:
        The vertices, as indices from their object's `low` corner; the triangles; and each vertex's
        object, from 0.
    """
    measure = optional_import("skimage.measure", "Writing a mesh", "scikit-image")
    dtype = np.min_scalar_type(found.count)
    largest_box = int(np.prod(found.high - found.low + 3, axis=1).max())
    needed = math.prod(found.shape) * dtype.itemsize + 6 * largest_box
    require_memory(needed, "Tracing the surfaces", _HINT)
    numbers = stack(found.numbered(), found.shape, dtype)
    vertices, faces, total = [], [], 0
    for number, (low, high) in enumerate(zip(found.low, found.high + 1, strict=True), start=1):
        box = np.zeros(high - low + 2, np.float32)
        box[1:-1, 1:-1, 1:-1] = numbers[tuple(map(slice, low, high))] == number
        points, triangles, *_ = measure.marching_cubes(box, _LEVEL, gradient_direction="ascent")
        vertices.append(points - 1)
        faces.append(triangles.astype(np.int64) + total)
        total += len(points)
    owners = np.repeat(np.arange(found.count), [len(each) for each in vertices])
    return np.concatenate(vertices, dtype=float), np.concatenate(faces), owners


def _fit_volumes(
    vertices: np.ndarray, faces: np.ndarray, owners: np.ndarray, volumes: np.ndarray
) -> np.ndarray:
    """Moves each surface along its normals until it encloses its volume, by Newton's method.

    Marching cubes cuts off corners, which are five sixths of a single voxel.

    Args:
        vertices: The (n, 3) points.
        faces: The triangles, anticlockwise from outside.
        owners: Each vertex's object.
        volumes: Each object's volume.
    """
    for _ in range(_MOST_ROUNDS):
        first, second, third = (vertices[corners] for corners in faces.T)
        by_face = np.cross(second - first, third - first) / 6
        # The derivative of the volume by each vertex.
        slopes = np.stack([np.bincount(faces.ravel(), x.repeat(3)) for x in by_face.T], axis=1)
        missing = volumes - np.bincount(owners, (slopes * vertices).sum(axis=1) / 3)
        if (np.abs(missing) < _VOLUME_TOLERANCE * volumes).all():
            break
        areas = np.linalg.norm(slopes, axis=1).clip(min=1e-12)
        steps = (missing / np.bincount(owners, areas)).clip(-_LONGEST_STEP, _LONGEST_STEP)
        vertices = vertices + slopes * (steps[owners] / areas)[:, None]
    return vertices


def _name_part(label_map: LabelMap, index: int, number: int) -> str:
    """Returns an object's number, and its class's name or id, as the one word that OBJ can hold."""
    id_ = label_map.ids[index]
    kind = "" if label_map.is_instances else label_map.names.get(id_, f"class {id_}")
    return re.sub(r"\W+", "_", f"object {number} {kind}").strip("_")
