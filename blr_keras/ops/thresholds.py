"""The sizes from which a gradient uses loops and slabs. Importable without TensorFlow."""

LARGE_BYTES = 16 * 2**20  # The size of one state. Below this, loops cost more than they save.
TINY_BYTES = 4 * 2**20  # Of all steps' states together. Up to this, operations run in any order.
KEPT_STATES = 0.25  # The responses that a gradient keeps take this at most, or else TINY_BYTES.
SLABS = 4
LEAST_THICKNESS = 8  # A slab's thickness, in multiples of its overlap with the next.
