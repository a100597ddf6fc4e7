"""Experiments for `torchrisk run`, one to a file."""
