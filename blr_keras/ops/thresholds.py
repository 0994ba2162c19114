"""The sizes from which a stack works in slabs. Importable without Keras."""

LARGE_BYTES = 16 * 2**20  # The size of one state. Below this, loops cost more than they save.
TINY_BYTES = 4 * 2**20  # Of all steps' states together. Up to this, operations run in any order.
KEPT_STATES = 0.25  # The responses that a gradient keeps take this at most, or else TINY_BYTES.
SLABS = 64  # The most into which a state is divided.
LEAST_SLAB_VALUES = 2**19
# A GPU would wait between such small slabs, above all where XLA has not compiled the step. These
# are the factors by which its least slab is larger.
GPU_SLAB_UNDER_XLA, GPU_SLAB = 4, 16
# A slab that overlaps its neighbours is between so many times the block's reach thick, and within
# that range divides its axis into `WINDOWS`.
LEAST_THICKNESS, USUAL_THICKNESS, WINDOWS = 4, 20, 16
THIN = 4  # A response is thin if the state has this many times its channels.
