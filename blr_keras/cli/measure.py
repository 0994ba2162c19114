"""Counts and measures the objects in any masks, numbers them, and writes their surfaces.

  blr-keras measure --masks=runs/scan/masks --input=scan.nii.gz --objects=objects.csv
  blr-keras measure --masks=slices/ --spacing=50,4.6,4.6 --unit=nm --mesh=objects.stl

An object is the voxels of one class that touch, if only at a corner.
"""

import dataclasses
from pathlib import Path

import numpy as np
from absl import logging

from blr_keras import data, evaluation
from blr_keras.cli import input_flags, options
from blr_keras.cli.evaluate import find_masks
from blr_keras.data import cases, writers
from blr_keras.data.formats.tiff import TIFF_SUFFIXES
from blr_keras.data.labels.cleaning import list_values
from blr_keras.errors import InputError
from blr_keras.evaluation import spreadsheet
from blr_keras.evaluation.matching import find_background
from blr_keras.evaluation.objects import mesh, reading
from blr_keras.evaluation.objects.components import Components
from blr_keras.evaluation.objects.table import ObjectMasks
from blr_keras.evaluation.views import printable
from blr_keras.runs import records
from blr_keras.runs.inputs import name_source

_MOST_LINES = 30

FLAGS, _define = options.new_flags()
_define.path("masks", None, "A folder of masks or a label volume, from any program.")
_define.path("input", None, "What they are the masks of, for its intensities and its geometry.")
_define.path("objects", None, "A .csv file: a row for each object, or each class and frame.")
_define.path("instances", None, "A volume file, or a folder for PNGs: the objects, numbered.")
_define.path("mesh", None, "An .stl, .ply or .obj file for the objects' surfaces.")
input_flags.define_spacing(_define)
_define.bool("film", None, "The slices are a video's frames; --nofilm says they are a volume's.")
_define.bool("transpose_labels", None, "The masks have x and y the other way round than --input.")
_define.bool("reverse_labels", None, "Masks without geometry run by descending position.")
_define.integer("background_id", None, "The id of the background, if not 0.", lower_bound=0)
options.define_layout(_define)
_define.bool("overwrite", False, "Replace earlier results.")


def main() -> None:
    options.require(FLAGS, "masks")
    path = find_masks(FLAGS.masks)
    volumes = _open_volumes(path)
    time_axis = 0 if _is_time_series(volumes[0]) else None
    for source in volumes:
        source.geometry = dataclasses.replace(source.geometry, time_axis=time_axis)
    results = _plan_results(volumes[0])
    rules = data.LabelRules(transpose=False, reverse=False)  # The masks are their own input.
    if FLAGS.input:
        rules = data.LabelRules(transpose=FLAGS.transpose_labels, reverse=FLAGS.reverse_labels)
    background = FLAGS.background_id
    tables = []
    for source, masks in zip(volumes, reading.read_masks(path, volumes, rules), strict=True):
        ids = masks.label_map.ids
        if background is None and len(ids) == 2 and 0 not in ids:
            background = find_background(masks, ids)
            if background is None:
                raise InputError(
                    f"{path} holds only the ids {ids[0]} and {ids[1]}, and either may be the "
                    "background. Name it with --background_id; with 0, both are objects."
                )
        elif background and background not in ids and source.time is None:
            raise InputError(
                f"--background_id is {background}, but {path} holds {list_values(ids)}."
            )
        table = evaluation.measure_objects(
            masks,
            0,
            source,
            masks.label_map,
            name=name_source(source),
            with_intensity=bool(FLAGS.input and FLAGS.objects),
            background=background,
        )
        tables.append(table)
        heading = "" if source.time is None else f"At time {source.time}: "
        print(heading + "\n".join(map(printable, _summarise(table))))
    for kind, result in results.items():
        with result.writing("measure") as partial:
            if kind == "objects":
                evaluation.write_objects(partial, tables)
            elif kind == "mesh":
                evaluation.write_mesh(partial, masks, 0, source, masks.label_map, background)
            else:  # A stack's masks are not all held, so those are opened again.
                again = reading.read_masks(path, volumes, rules) if source.time else [masks]
                found = (
                    Components(ObjectMasks(each, each.label_map, background)) for each in again
                )
                numbers = data.LabelMap(tuple(range(max(map(len, tables)) + 1)))
                data.write_masks(
                    partial, (x for each in found for x in each.numbered()), source, numbers
                )
        print(f"Wrote {FLAGS[kind].value}")


def _open_volumes(masks: Path) -> list[data.Source]:
    """Opens what gives the grid and the geometry: the input if there is one, or else the masks."""
    if cases.is_collection(FLAGS.input or masks):
        raise InputError(f"{FLAGS.input or masks} holds several inputs. Measure one at a time.")
    layout = {"segy_bytes": options.segy_bytes(FLAGS), "axes": FLAGS.axes}
    volumes = data.open_time_points(FLAGS.input or masks, **layout, **input_flags.spacing(FLAGS))
    if FLAGS.input and not volumes[0].geometry.spacing and not FLAGS.spacing:
        try:
            own = data.open_time_points(masks)[0]
        except InputError:  # Polygons, say, which only an input gives a grid.
            return volumes
        for source in volumes:
            reading.borrow_spacing(source, own, FLAGS.transpose_labels)
    return volumes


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


def _plan_results(source: data.Source) -> dict[str, records.Result]:
    """Returns by flag what is to be written, and refuses now what could not be."""
    kinds = [kind for kind in ("objects", "instances", "mesh") if FLAGS[kind].value]
    paths: dict[str, Path] = {kind: getattr(FLAGS, kind).resolve() for kind in kinds}
    if FLAGS.objects and FLAGS.objects.suffix.lower() != ".csv":
        raise InputError("--objects writes a .csv file. Give it that extension.")
    if source.geometry.time_axis is not None and (FLAGS.instances or FLAGS.mesh):
        raise InputError(
            f"--instances and --mesh are for a volume, and {source.path} is a time series. To take "
            "its frames for slices, pass --nofilm."
        )
    if FLAGS.mesh:
        mesh.check_mesh(FLAGS.mesh, source)
    pictures: set[str] = set()
    if FLAGS.instances:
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
        if any(x and path.is_relative_to(x.resolve()) for x in (FLAGS.masks, FLAGS.input)):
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
    ids, firsts = np.unique(columns["id"], return_index=True)
    size = "volume" if "volume" in columns else "area"
    lines = [table.describe() or f"{columns['frame'].max(initial=-1) + 1} frames with masks"]
    for id_, first in zip(ids, firsts, strict=True) if len(ids) <= _MOST_LINES else ():
        sizes = columns[size][(columns["id"] == id_) & (columns["voxels"] > 0)]
        unit, name = columns["unit"][first], columns["class"][first]
        count = f"on {len(sizes):,} frames" if table.is_time_series else f"{len(sizes):,}"
        line = f"  class {name}: {count}, median {size} {spreadsheet.as_number(np.median(sizes))}"
        total = (
            "" if table.is_time_series else f", in all {spreadsheet.as_number(sizes.sum())} {unit}"
        )
        lines.append(f"{line} {unit}{total}")
    return lines
