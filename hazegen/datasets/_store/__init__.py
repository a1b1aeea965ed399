"""The HDF5 file: its format, and all that reads it."""
