"""Small synthetic scans of two balls, which can be stored at any spacing and orientation."""

import nibabel
import numpy as np

SIZE = np.array([16, 20, 12])  # In millimetres.


def scan(seed, spacing=(1, 1, 1)):
    """An image in which ids 2 and 5 look alike, but 2 lies to the left, and its labels."""
    rng = np.random.default_rng(seed)
    shape = np.round(SIZE / spacing).astype(int)
    places = (np.moveaxis(np.indices(shape), 0, -1) + 0.5) * spacing
    centre = SIZE / 2 + rng.uniform(-1.5, 1.5, 3)
    inside = np.linalg.norm((places - centre) / [5, 6, 4], axis=-1) < 1
    labels = np.where(inside, np.where(places[..., 0] < centre[0], 2, 5), 0).astype(np.uint8)
    return (100 * inside + rng.normal(50, 8, shape)).astype(np.float32), labels


def save(path, volume, spacing=(1, 1, 1), axes="RAS"):
    """`volume` is along RAS, and the file along `axes`."""
    affine = nibabel.affines.from_matvec(np.diag(spacing), [3, 4, 5])
    codes = map(nibabel.orientations.axcodes2ornt, ("RAS", axes))
    image = nibabel.Nifti1Image(volume, affine)
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(image.as_reoriented(nibabel.orientations.ornt_transform(*codes)), path)


def load(path):
    """Along RAS."""
    return np.asarray(nibabel.as_closest_canonical(nibabel.load(path)).dataobj)


def write_set(folder, count=5, geometries=()):
    """Writes `images` and `labels`, and returns the flags that name them."""
    for number in range(count):
        spacing, axes = geometries[number] if number < len(geometries) else ((1, 1, 1), "RAS")
        for name, volume in zip(("images", "labels"), scan(number, spacing), strict=True):
            save(folder / name / f"case {number}.nii.gz", volume, spacing, axes)
    return [f"--input={folder / 'images'}", f"--labels={folder / 'labels'}"]


def dice(found, true):
    shared = [2 * np.sum((found == k) & (true == k)) for k in (2, 5)]
    return np.mean(np.divide(shared, [np.sum(found == k) + np.sum(true == k) for k in (2, 5)]))
