"""Ray's scheduler and object store, without the dashboard's processes.

`ray.init()` will not do: even with the dashboard and usage reporting off, it starts a process that
asks the clouds' metadata servers where it is. Ray has no public way to leave that out, so all use
of its private start-up code is in this file.
"""

from typing import Any

from ray import _raylet
from ray._common.network_utils import find_free_port
from ray._private import ray_constants, services
from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled
from ray._private.node import Node
from ray._private.parameter import RayParams

# Ray would reserve 30% of the memory. Only a large job or outcome passes through the store.
OBJECT_STORE_BYTES = 1 << 29
CONFIG = {
    "enable_metrics_collection": False,
    "enable_pipe_based_agent_to_parent_health_check": True,
    "enable_worker_prestart": False,
    "prestart_worker_first_driver": False,
    "worker_niceness": 0,  # At Ray's 15, any other program would starve the replicas.
}
# The raylet insists on a dashboard agent. This one only lasts as long as the raylet's pipe.
IDLE_AGENT = ["/bin/sh", "-c", "exec cat"]
AGENT_PORTS = (
    _raylet.METRICS_AGENT_PORT_NAME,
    _raylet.METRICS_EXPORT_PORT_NAME,
    _raylet.DASHBOARD_AGENT_LISTEN_PORT_NAME,
)


class HeadlessNode(Node):  # type: ignore[misc]
    def __init__(self, cpus: int, gpus: int | None, join: str | None, folder: str) -> None:
        ensure_token_if_auth_enabled(create_token_if_missing=join is None)
        parameters = RayParams(
            gcs_address=join,
            num_cpus=cpus,
            num_gpus=gpus,
            object_store_memory=OBJECT_STORE_BYTES,
            temp_dir=folder,
            no_monitor=True,
            include_dashboard=False,
            include_log_monitor=False,
            # Left to choose its port, that agent gets 15 seconds: too few on a busy machine.
            runtime_env_agent_port=find_free_port(),
            _system_config={} if join else dict(CONFIG),
        )
        super().__init__(parameters, head=join is None, shutdown_at_exit=False)

    def start_api_server(self, **_: object) -> None:
        """Do nothing. With the dashboard off, this server would only report usage."""

    def start_raylet(self, *arguments: Any) -> None:
        python = services._build_python_executable_command_memory_profileable

        def command(component: str, *more: Any, **named: Any) -> list[str]:
            is_agent = component == ray_constants.PROCESS_TYPE_DASHBOARD_AGENT
            return IDLE_AGENT if is_agent else python(component, *more, **named)

        for name in AGENT_PORTS:
            _raylet.persist_port(self.get_session_dir_path(), self.node_id, name, -1)
        services._build_python_executable_command_memory_profileable = command
        try:
            super().start_raylet(*arguments)
        finally:
            services._build_python_executable_command_memory_profileable = python
