"""Pretrained models: DINOv2 for features, and SAM 2.1 as a teacher."""
