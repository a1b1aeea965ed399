"""What stored values mean: their scale, bands and fill, and the checks of those."""
