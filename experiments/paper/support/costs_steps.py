"""`Multilevel`'s cost in cells of time. Its own `work` counts copies, whatever each one took."""

import dataclasses
from typing import Any

import numpy as np

import jaxsde
from jaxsde.multilevel.oracles import TesOracle
from jaxsde.multilevel.questions import Question
from jaxsde.multilevel.sampler import Sampler


@dataclasses.dataclass(frozen=True, kw_only=True)
class MeteredMultilevel(jaxsde.Multilevel):
    """Makes the same draws as `Multilevel`, at one time, and records the level of every copy."""

    log: list[np.ndarray] = dataclasses.field(default_factory=list, compare=False)

    def _sampler(self, *arguments: Any) -> Sampler:
        sampler = super()._sampler(*arguments)
        oracle = sampler.oracle
        assert isinstance(oracle, TesOracle)

        def metered(draws: np.ndarray, copies: np.ndarray, question: Question) -> np.ndarray:
            closed, levels = oracle.refine(draws, copies, question)
            self.log.append(np.array([draws, copies, levels]))
            return np.where(closed, jaxsde.Status.OK, jaxsde.Status.MAX_LEVEL)

        return dataclasses.replace(sampler, oracle=metered)

    def cells(self, samples: jaxsde.Samples) -> np.ndarray:
        """For each draw, the cells of the copies that it used, at the levels that decided them."""
        used = np.asarray(samples.work)
        # Batches look ahead, so a copy may be asked about twice. The last question is the one used.
        draws, copies, levels = np.concatenate(self.log, axis=1)[:, ::-1]
        _, latest = np.unique(draws * self.max_calls + copies, return_index=True)
        latest = latest[copies[latest] < used[draws[latest]]]
        cells = np.bincount(draws[latest], 2.0 ** levels[latest], len(used))
        # A draw stops as soon as it is sure to pass max_calls, so it still owes those copies.
        owing = np.asarray(samples.status) == jaxsde.Status.MAX_CALLS
        return cells + owing * (self.max_calls - used) * 2.0 ** levels.min()
