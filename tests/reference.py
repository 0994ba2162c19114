"""The paper's equations in NumPy, SciPy and PyWavelets, sharing no code with the package."""

import itertools

import numpy as np
import pywt
from scipy import ndimage


def convolve(x, kernel):
    out = np.zeros((*x.shape[:-1], kernel.shape[-1]))
    for b, n, m in np.ndindex(len(x), *kernel.shape[-2:]):
        out[b, ..., m] += ndimage.correlate(x[b, ..., n], kernel[..., n, m], mode="constant")
    return out


def transpose(hidden, kernel):
    return convolve(hidden, np.flip(kernel, range(kernel.ndim - 2)).swapaxes(-1, -2))


def symmetric_layer(x, layer):
    kernel, bias = (weight.numpy()[..., : layer.rank].astype(float) for weight in layer.weights)
    kernel /= 0.05 * np.sqrt(kernel[..., 0].size)
    return -transpose(np.maximum(convolve(x, kernel) + bias, 0), kernel)


def _bands(axes):
    return ["".join(band) for band in itertools.product("ad", repeat=len(axes))]


def coarsen(x, axes, transform="haar"):
    if transform == "haar":
        coefficients = pywt.dwtn(x, "haar", axes=[1 + axis for axis in axes])
        bands = [coefficients[band] for band in _bands(axes)]
    else:
        bands = [x]
        for axis in axes:
            halves = [range(start, x.shape[1 + axis], 2) for start in (0, 1)]
            bands = [band.take(half, 1 + axis) for band in bands for half in halves]
    return np.stack(bands, -1).reshape(*bands[0].shape[:-1], -1)


def refine(x, axes, transform="haar"):
    bands = x.reshape(*x.shape[:-1], -1, 2 ** len(axes))
    if transform == "haar":
        coefficients = {band: bands[..., index] for index, band in enumerate(_bands(axes))}
        return pywt.idwtn(coefficients, "haar", axes=[1 + axis for axis in axes])
    shape = [size * 2 if i - 1 in axes else size for i, size in enumerate(bands.shape[:-1])]
    out = np.empty(shape)
    out.flat[coarsen(np.arange(out.size).reshape(shape), axes, transform).ravel()] = x.ravel()
    return out


def leapfrog(previous, current, stack, axes):
    level = 0
    for block, target in zip(stack.blocks, stack.levels, strict=True):
        for _ in range(abs(target - level)):
            change = coarsen if target > level else refine
            previous, current = (change(y, axes, stack.transform) for y in (previous, current))
        level = target
        force = stack.step_size**2 * symmetric_layer(current, block)
        previous, current = current, 2 * current - previous + force
    return previous, current
