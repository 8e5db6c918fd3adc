"""Optional dependencies, named in the error when they are missing."""

import importlib
from types import ModuleType

from copes.errors import UserError, first_line


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, which the extra `extra` installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"cannot import {module} ({first_line(error)}): "
            f"run pip install '.[{extra}]' in the CoPES checkout"
        ) from error
