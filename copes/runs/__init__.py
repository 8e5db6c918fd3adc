"""The run folder: its config, ledger, snapshots and metrics."""
