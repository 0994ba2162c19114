"""One volume of bytes in each format that can be read."""

import h5py
import mrcfile
import numpy as np
import SimpleITK
import zarr

from tests.data import samples
from tests.data.formats.test_medical import write_dicom, write_nrrd

_WRITERS = {
    ".dicom": lambda path, volume: write_dicom(path, volume.astype(np.int16)),
    ".nrrd": write_nrrd,
    ".mha": lambda path, volume: SimpleITK.WriteImage(SimpleITK.GetImageFromArray(volume.T), path),
    ".mrc": lambda path, volume: mrcfile.write(path, volume.astype(np.int16)),
    ".zarr": zarr.save_array,
    ".h5": lambda path, volume: (
        h5py.File(path, "w").create_dataset("raw", data=volume).file.close()
    ),
}
KINDS = (*samples.FORMATS, *_WRITERS)


def write(folder, kind, volume):
    if kind in samples.FORMATS:
        return samples.write_volume(folder / "volume", kind, volume)
    _WRITERS[kind](folder / f"volume{kind}", volume)
    return folder / f"volume{kind}"
