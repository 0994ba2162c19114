"""Counts and measures the objects in any masks, numbers them, and writes their surfaces.

  blr-keras measure --masks=runs/scan/masks --input=scan.nii.gz --objects=objects.csv
  blr-keras measure --masks=slices/ --spacing=50,4.6,4.6 --unit=nm --mesh=objects.stl
  blr-keras measure --masks=labelsTs/ --split --min_size=30 --objects=objects.csv

An object is the voxels of one id that touch, if only at a corner.
A folder of masks gives one table, with a column for the file.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import logging

from blr_keras import data, evaluation
from blr_keras.cli import input_flags, options
from blr_keras.cli.evaluate import find_masks
from blr_keras.data import cases, writers
from blr_keras.data.disk_cache import DiskCache
from blr_keras.data.formats.tiff import TIFF_SUFFIXES
from blr_keras.data.labels.background import find_background
from blr_keras.data.labels.cleaning import list_values
from blr_keras.data.labels.exports import class_files
from blr_keras.errors import InputError
from blr_keras.evaluation import spreadsheet
from blr_keras.evaluation.objects import mesh, reading
from blr_keras.evaluation.objects.masks import ObjectMasks, keeps_ids
from blr_keras.evaluation.objects.table import tabulate
from blr_keras.evaluation.views import printable
from blr_keras.runs import records
from blr_keras.runs.inputs import name_source

_MOST_LINES = 30

FLAGS, _define = options.new_flags()
_define.path("masks", None, "A folder of masks, a label volume, or a folder of those.")
_define.path("input", None, "What they are the masks of, for its intensities and its geometry.")
_define.path("objects", None, "A .csv file: a row for each object, or each class and frame.")
_define.path("instances", None, "A volume file, or a folder for PNGs: the objects, numbered.")
_define.path("mesh", None, "An .stl, .ply or .obj file for the objects' surfaces.")
_define.bool("split", False, "Separate objects that touch, by a watershed.")
_define.integer("min_size", 0, "Leave out objects of fewer voxels.", lower_bound=0)
_define.bool("by_file", None, "Each file is an input; --noby_file says a slice, or a class.")
options.define_label_kind(_define)
input_flags.define_spacing(_define)
_define.bool("film", None, "The slices are a video's frames; --nofilm says they are a volume's.")
_define.bool("transpose_labels", None, "The masks have x and y the other way round than --input.")
_define.bool("reverse_labels", None, "Masks without geometry run by descending position.")
_define.integer("background_id", None, "The id of the background, if not 0.", lower_bound=0)
options.define_layout(_define)
_define.bool("overwrite", False, "Replace earlier results.")


def main() -> None:
    options.require(FLAGS, "masks")
    if _is_by_file():
        _measure_folder()
        return
    path = find_masks(FLAGS.masks)
    volumes = _open_volumes(path)
    results, found, tables = _plan_results(volumes[0]), [], []
    for source, objects in zip(volumes, _find_objects(path, volumes), strict=True):
        table = tabulate(objects, source, name_source(source), bool(FLAGS.input and FLAGS.objects))
        has_files = table.is_time_series and objects.are_numbered and source.slice_files
        tables.append(table.with_files(source.slice_files) if has_files else table)
        heading = "" if source.time is None else f"At time {source.time}: "
        print(heading + "\n".join(map(printable, _summarise(table))))
        if FLAGS.instances:
            found.append(DiskCache(objects.numbered(), None, pack_all=True))
    for kind, result in results.items():
        with result.writing("measure") as partial:
            if kind == "objects":
                evaluation.write_objects(partial, tables)
            elif kind == "mesh":
                mesh.write_surfaces(partial, objects, source)
            else:
                highest = max(int(each.max()) for each in itertools.chain(*found))
                numbers = data.LabelMap(tuple(range(highest + 1)))
                data.write_masks(partial, itertools.chain(*found), source, numbers)
        print(f"Wrote {FLAGS[kind].value}")


def _is_by_file() -> bool:
    """Whether the masks are a folder with those of several inputs."""
    if FLAGS.by_file and not FLAGS.masks.is_dir():
        raise InputError(f"--by_file is for a folder, and {FLAGS.masks} is none. Leave it out.")
    if FLAGS.by_file is not None:
        return FLAGS.by_file
    path = FLAGS.input or find_masks(FLAGS.masks)
    if cases.is_collection(path):
        return bool(FLAGS.input) or not class_files.holds_classes(path)
    return cases.holds_unlike_pictures(path)


def _measure_folder() -> None:
    if FLAGS.instances or FLAGS.mesh:
        raise InputError("--instances and --mesh are for one input. Measure one file at a time.")
    results, tables = _plan_results(None), []
    found = cases.find(FLAGS.input or FLAGS.masks, FLAGS.masks)
    paths = cases.pair(found, FLAGS.masks) if FLAGS.input else {x.name: x.files[0] for x in found}
    for case in (each for each in found if each.name in paths):
        path, source = paths[case.name], case.open(**_reading())
        _complete_geometry([source], path)
        (objects,) = _find_objects(path, [source], is_alone=False)
        table = tabulate(objects, source, case.name, bool(FLAGS.input and FLAGS.objects))
        tables.append(table.with_files(path.name))
        print(printable(f"{path.name}: {_summarise(table)[0]}"))
    for result in results.values():
        with result.writing("measure") as partial:
            evaluation.write_objects(partial, tables)
        print(f"Wrote {FLAGS.objects}")


def _reading() -> dict[str, Any]:
    layout = {"segy_bytes": options.segy_bytes(FLAGS), "axes": FLAGS.axes}
    return layout | input_flags.spacing(FLAGS)


def _open_volumes(masks: Path) -> list[data.Source]:
    """Opens what gives the grid and the geometry: the input if there is one, or else the masks."""
    if not FLAGS.input and cases.is_collection(masks) and class_files.list_class_files(masks):
        volumes = [class_files.open_grid(masks, **_reading())]
    else:
        volumes = data.open_time_points(FLAGS.input or masks, **_reading())
    _complete_geometry(volumes, masks)
    return volumes


def _complete_geometry(volumes: Sequence[data.Source], masks: Path) -> None:
    """Gives an input without a spacing that of its masks, and decides whether it runs in time."""
    if FLAGS.input and not volumes[0].geometry.spacing and not FLAGS.spacing:
        with contextlib.suppress(InputError):  # Polygons, say, which only an input gives a grid.
            own = data.open_time_points(masks)[0]
            for source in volumes:
                reading.borrow_spacing(source, own, FLAGS.transpose_labels)
    time_axis = 0 if _is_time_series(volumes[0]) else None
    for source in volumes:
        source.geometry = dataclasses.replace(source.geometry, time_axis=time_axis)


def _find_objects(
    path: Path, volumes: Sequence[data.Source], is_alone: bool = True
) -> Iterator[ObjectMasks]:
    """Yields the objects of each of an input's volumes, as the flags have them.

    Args:
        path: The masks.
        volumes: The input, or each time of a stack.
        is_alone: Whether this is the only input, which must then hold any --background_id.
    """
    rules = data.LabelRules(transpose=False, reverse=False)  # The masks are their own input.
    if FLAGS.input:
        rules = data.LabelRules(transpose=FLAGS.transpose_labels, reverse=FLAGS.reverse_labels)
    rules, background = dataclasses.replace(rules, kind=FLAGS.label_kind), FLAGS.background_id
    for source, masks in zip(volumes, reading.read_masks(path, volumes, rules), strict=True):
        ids = masks.label_map.ids
        if background is None and len(ids) == 2 and 0 not in ids:
            background = find_background(masks, ids)
            if background is None:
                raise InputError(
                    f"{path} holds only the ids {ids[0]} and {ids[1]}, and either may be the "
                    "background. Name it with --background_id; with 0, both are objects."
                )
        elif background and background not in ids and source.time is None and is_alone:
            raise InputError(
                f"--background_id is {background}, but {path} holds {list_values(ids)}."
            )
        objects = ObjectMasks.of(masks, masks.label_map, background)
        is_volume = source.geometry.time_axis is None
        if objects.are_numbered and is_volume and not keeps_ids(objects.slices):
            objects = _follow_slices(objects, source)
        elif is_volume and FLAGS.label_kind == "auto":  # Ids may have been used twice.
            objects = dataclasses.replace(objects, are_numbered=False)
        if FLAGS.split:
            objects = objects.split(source.geometry)
        if FLAGS.min_size:
            objects = objects.without_small(FLAGS.min_size, source.geometry.time_axis is not None)
        yield objects


def _follow_slices(objects: ObjectMasks, source: data.Source) -> ObjectMasks:
    """Links objects that are numbered anew on each slice, unless those may be separate pictures."""
    is_stated = source.geometry.spacing or FLAGS.film is False or FLAGS.instances or FLAGS.mesh
    if source.is_sequence and not is_stated:
        logging.info("Each picture is numbered anew, so each is measured by itself.")
        source.geometry = dataclasses.replace(source.geometry, time_axis=0)
        return objects
    logging.info("Each slice is numbered anew, so objects that overlap are joined.")
    return objects.linked()


def _is_time_series(source: data.Source) -> bool:
    """Returns whether the slices are frames, and says so where the files leave it open."""
    if FLAGS.film is not None:
        return FLAGS.film
    is_timed = source.geometry.time_axis is not None
    are_pictures = source.is_sequence and not source.is_video and source.shape[0] > 1
    if source.geometry.spacing or FLAGS.spacing or not are_pictures:
        return is_timed
    if not FLAGS.input:  # Masks look alike whatever they are of, so go by what is asked for.
        are_tiffs = any(name.lower().endswith(TIFF_SUFFIXES) for name in source.slice_files)
        is_timed = not (are_tiffs or FLAGS.instances or FLAGS.mesh)
    if is_timed:
        logging.info("Taking the pictures for a video. For a volume, pass --spacing or --nofilm.")
    else:
        logging.info("Taking the pictures for the slices of a volume. For a video, pass --film.")
    return is_timed


def _plan_results(source: data.Source | None) -> dict[str, records.Result]:
    """Returns by flag what is to be written, and refuses now what could not be.

    `source` is the input, unless there are several.
    """
    kinds = [kind for kind in ("objects", "instances", "mesh") if FLAGS[kind].value]
    paths: dict[str, Path] = {kind: getattr(FLAGS, kind).resolve() for kind in kinds}
    if FLAGS.objects and FLAGS.objects.suffix.lower() != ".csv":
        raise InputError("--objects writes a .csv file. Give it that extension.")
    if source and source.geometry.time_axis is not None and (FLAGS.instances or FLAGS.mesh):
        raise InputError(
            f"--instances and --mesh are for a volume, and {source.path} is a time series. To take "
            "its frames for slices, pass --nofilm."
        )
    if source and FLAGS.mesh:
        mesh.check_mesh(FLAGS.mesh, source)
    pictures: set[str] = set()
    if source and FLAGS.instances:
        if writers.writes_pictures(FLAGS.instances, source) and not FLAGS.instances.suffix:
            pictures = {f"{name}.png" for name in source.frame_names}
        else:
            writers.choose_format(FLAGS.instances, source)
        if any(paths["instances"] in path.parents for path in paths.values()):
            raise InputError(
                f"{FLAGS.instances} is for --instances alone. Write the rest elsewhere."
            )
    records.refuse_to_replace([x for x in (FLAGS.masks, FLAGS.input) if x], paths.values())
    results = {}
    for kind, path in paths.items():
        if source and any(
            x and path.is_relative_to(x.resolve()) for x in (FLAGS.masks, FLAGS.input)
        ):
            raise InputError(f"{path} would be among the masks or frames. Write it elsewhere.")
        result = records.Result(
            path, records.choose_root(path), pictures if kind == "instances" else ()
        ).with_existing_record()
        state = result.check_replaceable()
        if state is not records.State.ABSENT and not FLAGS.overwrite:
            raise InputError(
                f"{path} exists. Pass --overwrite to replace it, or choose another path."
            )
        results[kind] = result
    return results


def _summarise(table: evaluation.ObjectTable) -> list[str]:
    """Returns a line for all, and one for each class unless there are very many."""
    columns = table.columns
    classes = np.ones(len(table)) if table.is_instances else columns["id"]
    ids, firsts = np.unique(classes, return_index=True)
    size = "volume" if "volume" in columns else "area"
    lines = [table.describe()]
    if table.is_time_series:  # A number may mean another object on each frame.
        frames = f"{columns['frame'].max(initial=-1) + 1} frames with masks"
        lines = [f"{frames}, and {len(table):,} outlines of objects" if lines[0] else frames]
    for id_, first in zip(ids, firsts, strict=True) if len(ids) <= _MOST_LINES else ():
        sizes = columns[size][(classes == id_) & (columns["voxels"] > 0)]
        if not len(sizes):  # --min_size has left nothing of it.
            continue
        unit = columns["unit"][first]
        name = "instances" if table.is_instances else f"class {columns['class'][first]}"
        count = f"{len(sizes):,}" if "object" in columns else f"on {len(sizes):,} frames"
        line = f"  {name}: {count}, median {size} {spreadsheet.as_number(np.median(sizes))}"
        total = (
            "" if table.is_time_series else f", in all {spreadsheet.as_number(sizes.sum())} {unit}"
        )
        lines.append(f"{line} {unit}{total}")
    return lines
