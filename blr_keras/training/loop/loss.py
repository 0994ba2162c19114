"""The loss of each patch."""

from blr_keras.layers.training.loss import DiceCrossEntropy

cross_entropy_and_dice = DiceCrossEntropy().call
