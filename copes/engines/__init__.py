"""Inference engines behind one protocol. No library is imported until an engine starts."""

from typing import TYPE_CHECKING

from copes.utils.imports import lazy_names

if TYPE_CHECKING:
    from copes.engines.startup import start_engine, start_local_engine

__all__ = ["start_engine", "start_local_engine"]
__getattr__ = lazy_names(__name__, dict.fromkeys(__all__, "startup"))
