"""Using hazegen's transforms in other libraries, and other code as a degradation."""
