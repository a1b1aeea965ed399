"""One object for each kind of degradation: all that the packages above need to know of it.

`recipe` does not import torch.
"""
