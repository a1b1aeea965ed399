"""From an item of any Dataset to a clean image, what its pixels mean, and its fields."""
