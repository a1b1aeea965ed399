"""One file for each kind of degradation."""
