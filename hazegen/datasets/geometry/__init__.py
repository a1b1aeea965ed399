"""Crops, flips and rotations that move all the rasters of a sample alike."""
