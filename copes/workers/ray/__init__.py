"""Replicas as Ray actors. Only jobs, outcomes and updates are sent: never weights."""

from copes.extras import require

require("ray", "ray")
