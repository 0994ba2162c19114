"""Image processing that is not the paper's: resampling, flow, edges, pretrained features."""
