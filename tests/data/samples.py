"""Writes small input files with each format's own library."""

import av
import nibabel
import numpy as np
import segyio
import tifffile
from PIL import Image

from blr_keras.data import UNLABELLED, array_source

PALETTE = [0, 0, 0, 200, 30, 30, 20, 90, 250, *[7] * 756, 224, 224, 192]
AFFINE = np.array([[0, -2.0, 0, 10], [1.5, 0, 0, -4], [0, 0, 3.0, 7], [0, 0, 0, 1]])
FORMATS = ("folder", ".mkv", ".nii", ".nii.gz", ".tif", ".npy", ".sgy")


def blank(depth=3, height=24, width=32):
    return array_source(np.zeros((depth, height, width), np.uint8))


def boxes(*ids, dtype=np.uint8):
    """A 24x32 mask with one box for each id."""
    mask = np.zeros((24, 32), dtype)
    for place, id_ in enumerate(ids):
        mask[4:16, 2 + 10 * place : 10 + 10 * place] = id_
    return mask


def paletted(ids, palette=PALETTE):
    image = Image.fromarray(ids)
    image.putpalette(palette)
    return image


def user_ids(labels, index):
    """One labelled slice in the user's ids, with -1 for void."""
    return np.array([*labels.label_map.ids, UNLABELLED])[labels.slices[index]]


def write_folder(folder, pictures):
    """Takes arrays or Pillow images, as a list or by file name."""
    if not isinstance(pictures, dict):
        pictures = {f"{index:05d}.png": picture for index, picture in enumerate(pictures)}
    folder.mkdir(parents=True, exist_ok=True)
    for name, picture in pictures.items():
        image = picture if isinstance(picture, Image.Image) else Image.fromarray(picture)
        image.save(folder / name)
    return folder


def write_video(path, frames, codec="ffv1", pixels="bgr0", times=None, rotation=None, **options):
    given = {"gray16le": "gray16le", "gray": "gray"}.get(pixels, "rgb24")
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, 25)
        stream.height, stream.width = frames[0].shape[:2]
        stream.pix_fmt = pixels
        if rotation:
            stream.set_display_rotation(*rotation)
        for index, picture in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(picture, format=given)
            frame.pts = times[index] if times else index
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def write_nifti(path, volume, affine=AFFINE):
    nibabel.Nifti1Image(volume, affine, dtype=volume.dtype).to_filename(path)
    return path


def write_segy(path, cube, cells=None, fields=(189, 193), endian="big"):
    cells = list(np.ndindex(cube.shape[:2])) if cells is None else cells
    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount = 5, range(cube.shape[2]), len(cells)
    spec.endian = endian
    with segyio.create(str(path), spec) as file:
        for trace, (inline, crossline) in enumerate(cells):
            lines = {fields[0]: 100 + 2 * inline, fields[1]: 7 + crossline}
            file.header[trace] = lines | {segyio.TraceField.CDP_X: 5000 + trace}
            file.trace[trace] = cube[inline, crossline].astype(np.float32)
    return path


def write_volume(stem, kind, volume):
    """Writes (D, H, W) bytes losslessly in one of `FORMATS`."""
    if kind == "folder":
        return write_folder(stem, volume)
    path = stem.with_name(stem.name + kind)
    if kind == ".mkv":
        write_video(path, volume, pixels="gray")
    elif kind == ".tif":
        tifffile.imwrite(path, volume, photometric="minisblack")
    elif kind == ".npy":
        np.save(path, volume)
    else:
        (write_segy if kind == ".sgy" else write_nifti)(path, volume)
    return path


def noise(shape, dtype=np.uint8, top=256, seed=0):
    return np.random.default_rng(seed).integers(0, top, shape).astype(dtype)


def random_affine(rng):
    """A rotation of unequal voxels, perhaps mirrored, from (x, y, z) to RAS millimetres."""
    affine = np.eye(4)
    affine[:3, :3] = np.linalg.qr(rng.normal(size=(3, 3)))[0] * rng.uniform(0.3, 3, 3)
    affine[:3, 3] = rng.uniform(-90, 90, 3)
    return affine


def random_values(rng, shape, kinds=("u1", "i2", "u2", "i4", "f4", "f8")):
    """Values that fill both bytes of a short, in a random type and byte order."""
    dtype = np.dtype(rng.choice(["<", ">"]) + rng.choice(kinds))
    low, top = -3000 * (dtype.kind != "u"), 3000
    return rng.uniform(*((0, 120) if dtype.itemsize == 1 else (low, top)), shape).astype(dtype)


def label_ids(labels, shape):
    """The whole volume in the user's ids, with -1 where there is no label."""
    volume = np.full(shape[:3], -1)
    for index in labels.slices:
        np.moveaxis(volume, labels.axis, 0)[index] = user_ids(labels, index)
    return volume


def cells(shape=(20, 48, 48), step=12, radius=6, seed=0):
    """Numbered balls on a jittered grid. They touch, and with a large radius fill the volume."""
    from scipy.spatial import KDTree

    centres = np.stack(np.meshgrid(*(np.arange(step / 2, n, step) for n in shape)), -1)
    centres = centres.reshape(-1, 3) + np.random.default_rng(seed).uniform(
        -1, 1, (centres.size // 3, 3)
    )
    distances, nearest = KDTree(centres).query(np.moveaxis(np.indices(shape), 0, -1))
    return np.where(distances < radius, nearest + 1, 0).astype(np.uint16)


def photograph(ids):
    """A noisy image in which all objects look alike."""
    return (100 * (ids > 0) + noise(ids.shape, top=40)).astype(np.uint8)
