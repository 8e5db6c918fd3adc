"""The private settings that keep a Ray driver on loopback and quiet."""

import socket

import pytest

from copes.errors import UserError

ray = pytest.importorskip("ray")
pytestmark = pytest.mark.ray


@pytest.mark.parametrize("name", ["ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"])
def test_a_ray_that_lacks_a_setting_is_refused_before_it_starts(monkeypatch, name):
    from ray._private import ray_constants

    from copes.workers.ray.cluster import connected

    monkeypatch.delattr(ray_constants, name)
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray was started"))
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(UserError, match=f"lacks {name}.*pip install"), connected(address):
            pass
