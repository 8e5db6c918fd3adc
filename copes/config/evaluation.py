"""The `[eval]` table. The defaults are the paper's."""

from pydantic import Field

from copes.data import ReadOptions
from copes.utils.settings import Settings


class BenchmarkSettings(ReadOptions):
    data: str
    """A source, as for `data.train`."""
    samples: int | None = Field(None, ge=1)
    """In place of `eval.samples`."""
    size: int | None = Field(None, ge=1)
    """In place of `eval.size`."""


class EvalSettings(Settings):
    samples: int | None = Field(None, ge=1)
    """Episodes for each problem. Unset: 32, 256 for a benchmark named AIME, 1 at temperature 0."""
    size: int | None = Field(None, ge=1)
    """Larger benchmarks are randomly cut to this many problems."""
    temperature: float = Field(0.3, ge=0)
    """0 is greedy."""
    top_p: float = Field(1.0, gt=0, le=1)
    """The probability mass of nucleus sampling."""
    seed: int = Field(1088, ge=0)
    """Decides the subsets and the samples."""
    batch_size: int = Field(512, ge=1)
    """Episodes that a replica runs together, and loses at most if killed."""
    benchmarks: dict[str, BenchmarkSettings] = Field(default_factory=dict)
    """By name: what `copes eval` runs when it is given no `--data`."""
