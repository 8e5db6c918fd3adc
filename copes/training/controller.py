"""Each step's sigma and alpha: the config's, or those that a probe and the ledger call for."""

import logging
from typing import Any

from copes.config.schema import Config
from copes.errors import UserError
from copes.rollouts.jobs import Job
from copes.runs.ledger import Ledger
from copes.runs.problems import Problems
from copes.strategy import CoPES, control
from copes.strategy.schedule import scheduled
from copes.utils import progress
from copes.utils.seeds import derive_seed
from copes.workers.pool import Pool

PROBE_EPISODES = 4
PROBE_TOKENS = 96

log = logging.getLogger(__name__)


class Controller:
    def __init__(self, config: Config, ledger: Ledger) -> None:
        self._settings = config.strategy
        self._ledger = ledger

    def probe(self, pool: Pool, problems: Problems) -> None:
        """Measure the model on the ends of its own episodes, once in a run."""
        if self._settings.sigma != "auto" or self._ledger.unit_sigma is not None:
            return
        examples = problems.batch(1)[:PROBE_EPISODES]
        seeds = tuple(derive_seed(self._settings.seed, "probe", n) for n in range(len(examples)))
        with progress.waiting("finding sigma"):
            ((_, outcome),) = pool.run([Job(examples, seeds=seeds, token_ids=True)])
            texts = [
                [token for _, tokens in result.token_ids or () for token in tokens][-PROBE_TOKENS:]
                for result in outcome.results
            ]
            if not (texts := [text for text in texts if len(text) > 1]):
                raise UserError(
                    f"the first {len(examples)} episodes never called the model, so there is "
                    "nothing to find sigma on: check the rollout, or give strategy.sigma a number"
                )
            self._ledger.append_unit_sigma(pool.unit_sigma(texts, self._settings.rank))
        log.info("the probe chose sigma %.3g", self._first_sigma())

    def sigma(self, changed: dict[str, Any]) -> float:
        """Return the next step's sigma. `changed` holds the settings that are new at that step."""
        if self._settings.sigma != "auto":
            return self._settings.sigma
        steps = () if "strategy.sigma" in changed else self._ledger.steps
        return control.next_sigma(self._first_sigma(), steps[-1].sizes if steps else None)

    def sizes(self, sigma: float, informative: int, problems: int) -> control.StepSizes:
        """Return the sizes of a step in which members differed on `informative` problems."""
        episodes = informative * self._settings.population // self._settings.groups
        return control.StepSizes(sigma, self.alpha(episodes), informative / problems)

    def measures(self, step: int, sizes: control.StepSizes) -> dict[str, float]:
        """Return what the metrics show of a step that is in the ledger."""
        return {
            "informative": sizes.informative,
            "sigma": scheduled(sizes.sigma, self._settings.sigma_schedule, step - 1),
            "alpha": scheduled(sizes.alpha, self._settings.alpha_schedule, step - 1),
            "distance": self.distance(),
        }

    def alpha(self, informative_episodes: int) -> float:
        if self._settings.alpha != "auto":
            return self._settings.alpha
        first = self._first_sigma()
        return control.next_alpha(self._settings, first, informative_episodes, self.distance())

    def distance(self) -> float:
        return control.distance(record.update for record in self._ledger.steps)

    def strategy(self, sigma: float, alpha: float = 0.0) -> CoPES:
        settings: dict[str, Any] = {**dict(self._settings), "sigma": sigma, "alpha": alpha}
        return CoPES(**settings)

    def _first_sigma(self) -> float:
        if self._settings.sigma != "auto":
            return self._settings.sigma
        assert self._ledger.unit_sigma is not None
        return control.SIGMA * self._ledger.unit_sigma
