"""Offline generation: survey the sources, plan, write shards, and assemble the file."""
