"""An engine, its weights and an agent as one replica; and pools of replicas."""
