"""When a gradient takes loops and slabs. The memory plan reads this without TensorFlow."""

LARGE_BYTES = 16 * 2**20  # Of a state. Below this, loops cost more than they save.
TINY_BYTES = 4 * 2**20  # Of all steps' states together. Up to this, operations run in any order.
SLABS = 4
LEAST_THICKNESS = 8  # Of a slab, in units of the margin that is computed twice.
