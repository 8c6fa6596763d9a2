"""Which items of a job to run, and with what numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsde.runtime.groups import Grouped
from jaxsde.runtime.job import Inputs, Job
from jaxsde.runtime.pool import words

_MOST_RECORDS = 2**31 - 1  # the pool counts in 32 bits


class Task(NamedTuple):
    """Items `first` to `first + items` of a job, in each of its groups if it has any.

    With groups, `key`, `stages`, `first` and each vector of `numbers` either is shared or has a
    leading axis for them. Items are then run, and recorded, number by number across the groups.
    """

    job: Job
    numbers: Sequence[Any]  # float64 vectors which, end to end, are the programs' parameters
    key: Any  # two uint32 words
    stages: Any  # (stages, columns)
    first: Any
    items: int
    extra: Any = ()  # a pytree of arrays, for the interludes
    groups: int | None = None
    own_extra: tuple[bool, ...] = ()  # which leaves of `extra` have an axis for the groups

    @property
    def total(self) -> int:
        return self.items * (1 if self.groups is None else self.groups)

    @property
    def record_shape(self) -> tuple[int, int]:
        return self.job.record_shape(self.stages.shape[-2])

    def bound(self, numpy: Any = np) -> tuple[Job, Inputs, Any]:
        """The job that the lanes run, its inputs, and the number of its first item."""
        if self.groups is None:
            numbers = numpy.concatenate(self.numbers)
            return (
                self.job,
                self.job.prepare(numbers, self.key, self.stages, self.extra),
                self.first,
            )
        if self.total * self.record_shape[0] > _MOST_RECORDS:
            raise ValueError(
                f"{self.total:,} draws are too many for one call. Make smaller batches."
            )
        grouped, numbers = self._grouped(), [numpy.asarray(part) for part in self.numbers]
        given = numbers, self.key, self.stages, words(self.first), self.extra
        return grouped.job, grouped.prepare(*given, self.groups), 0

    def _grouped(self) -> Grouped:
        ranks, sizes = zip(*((x.ndim, x.shape[-1]) for x in self.numbers), strict=True)
        own_extra = self.own_extra if self.job.interludes else ()
        name = ("groups", ranks, sizes, own_extra)
        if name not in self.job.compiled:
            is_own = np.repeat(np.equal(ranks, 2), sizes)
            self.job.compiled[name] = Grouped(self.job, is_own, own_extra)
        return self.job.compiled[name]
