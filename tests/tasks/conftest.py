import logging

import pytest


@pytest.fixture
def warnings_logged(caplog, monkeypatch):
    """The package's warnings, even after a command has given its logger a handler."""
    monkeypatch.setattr(logging.getLogger("copes"), "propagate", True)
    return lambda: list(dict.fromkeys(caplog.messages))
