"""The parts of the learned forecast, for one member on one CPU thread.

Their reference is the network itself in PyTorch, which also serves GPUs and gradients. Fields are
C-contiguous float32 arrays (point, channel), with the channels padded to a multiple of `LANES`.
"""
