"""The `hazegen` command. Commands import torch only when they run, so that --help is instant."""

from ._app import main

__all__ = ["main"]
