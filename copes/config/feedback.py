"""Decides whether a new run learns from token feedback, and with which settings."""

import logging

from copes.config.features import trains_adapter, wants_feedback
from copes.config.schema import Config
from copes.config.tables import FeedbackSettings
from copes.errors import UserError
from copes.weights.checkpoint import Checkpoint
from copes.weights.head import Unreadable, feedback_projection
from copes.weights.skeleton import LinearLayer

# It was tuned on the validation files of tool routing, with SmolLM2-135M.
RANK = 64

log = logging.getLogger(__name__)


def settle_feedback(
    config: Config, base: Checkpoint
) -> tuple[Config, LinearLayer | None, str | None]:
    """Return the config with `[feedback]` settled, the projection, and any obstacle to it."""
    given = config.feedback
    if config.method == "es" and given.enabled is True and not trains_adapter(config):
        raise UserError(
            "token feedback trains an adapter, and this run trains the model's own weights: set "
            "adapter.rank=1, or unset feedback.enabled"
        )
    if not wants_feedback(config):
        return config.with_values("feedback", enabled=False), None, None
    try:
        if config.server.urls:
            raise Unreadable("a server does not show its layers' inputs")
        projection = feedback_projection(base)
    except Unreadable as error:
        return without_feedback(config, str(error)), None, str(error)
    return config.with_values("feedback", enabled=True, rank=given.rank or RANK), projection, None


def without_feedback(config: Config, obstacle: str) -> Config:
    """Return the config of a run that goes on with members alone, and say so."""
    if config.data.target:
        raise UserError(
            f"the examples cannot be learned, since {obstacle}: use another engine or model, or "
            "set method=grpo"
        )
    if config.method == "feedback":
        fix = "unset server.url" if config.server.urls else "use another engine or model"
        raise UserError(
            f"token feedback is not possible, since {obstacle}: set method=es, or {fix}"
        )
    log.warning("token feedback is off, since %s. The run learns by evolution alone", obstacle)
    return config.with_values("feedback", **dict(FeedbackSettings()))
