"""Helpers that packages share. `checks` and `files` do not import torch."""
