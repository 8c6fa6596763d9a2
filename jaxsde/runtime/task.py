"""Which items of a job to run, and with what numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde.runtime.groups import Grouped
from jaxsde.runtime.job import Inputs, Job
from jaxsde.runtime.pool import words

_MOST_RECORDS = 2**31 - 1  # the pool counts in 32 bits


class Arrays(NamedTuple):
    """The part of a task that JAX may trace."""

    numbers: Any
    key: Any
    stages: Any
    first: Any
    extra: Any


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

    @property
    def arrays(self) -> Arrays:
        return Arrays(list(self.numbers), self.key, self.stages, self.first, self.extra)

    def holding(self, arrays: Arrays) -> "Task":
        return self._replace(**arrays._asdict())

    @property
    def is_own(self) -> Arrays:
        """For each array, whether it has an axis for the groups."""
        leaves, structure = jax.tree.flatten(self.extra)
        extra = jax.tree.unflatten(structure, self.own_extra or [False] * len(leaves))
        numbers = [part.ndim > 1 for part in self.numbers]
        return Arrays(
            numbers, self.key.ndim > 1, self.stages.ndim > 2, np.ndim(self.first) > 0, extra
        )

    def member(self, group: Any) -> "Task":
        """One group's task."""
        arrays = jax.tree.map(lambda x, own: x[group] if own else x, self.arrays, self.is_own)
        return self.holding(arrays)._replace(groups=None, own_extra=())

    @property
    def fits_one_pool(self) -> bool:
        """Groups with tables of their own do not."""
        return self.groups is None or self._grouped().can_pool

    def bound(self, numpy: Any = np) -> tuple[Job, Inputs, Any]:
        """The job that the lanes run, its inputs, and the number of its first item."""
        if self.groups is None:
            numbers = numpy.concatenate(self.numbers)
            inputs = self.job.prepare(numbers, self.key, self.stages, self.extra)
            return self.job, inputs, self.first
        if self.total * self.record_shape[0] > _MOST_RECORDS:
            raise ValueError(
                f"{self.total:,} draws are too many for one call. Use smaller batches."
            )
        grouped, numbers = self._grouped(), [numpy.asarray(part) for part in self.numbers]
        given = numbers, self.key, self.stages, words(self.first), self.extra
        return grouped.job, grouped.prepare(*given, self.groups), 0

    def _grouped(self) -> Grouped:
        own, sizes = tuple(self.is_own.numbers), tuple(part.shape[-1] for part in self.numbers)
        own_extra = self.own_extra if self.job.interludes else ()
        name = ("groups", own, sizes, own_extra)
        if name not in self.job.compiled:
            self.job.compiled[name] = Grouped(self.job, np.repeat(own, sizes), own_extra)
        return self.job.compiled[name]
