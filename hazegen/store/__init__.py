"""The HDF5 file. `format`, `file`, `recipes` and `summary` do not import torch."""
