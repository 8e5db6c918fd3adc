"""Questions and their answers, from the files and data sets that users have."""

from copes.data.example import ReadOptions
from copes.data.reading import read_examples
from copes.data.splitting import split, subset

__all__ = ["ReadOptions", "read_examples", "split", "subset"]
