"""What `torchrisk run` gives a recipe. Needs the `recipes` extra."""

from torchrisk.experiment._run import Results, Run
from torchrisk.experiment._tracker import History

__all__ = ["History", "Results", "Run"]
