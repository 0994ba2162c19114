"""Paint as labels of numbered objects, from which a network learns where objects end."""

import numpy as np
from skimage import segmentation

from blr_keras.evaluation.objects import watershed


def number_all(outlines: np.ndarray, is_object: np.ndarray) -> np.ndarray:
    """Returns a slice's numbered outlines, with numbers for what the brush has added too.

    Added paint belongs to the nearest outline that it touches. The rest is split at its necks.
    """
    numbers = outlines.astype(np.int32)
    if (is_object & (numbers == 0)).any():
        numbers = segmentation.watershed(np.zeros(numbers.shape), numbers, mask=is_object)
    if (rest := is_object & (numbers == 0)).any():
        (pieces,) = watershed.split([rest.view(np.uint8)])
        numbers[rest] = pieces[rest].astype(np.int32) + numbers.max()
    return numbers
