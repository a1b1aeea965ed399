"""The cloud model: its layer, its spectrum, its tops, and the kernels that fuse them."""
