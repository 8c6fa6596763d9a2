"""What the entry points share: checks, progress, devices, errors and precision."""

from jaxsde.dispatch.call import Call, only_the_walk

__all__ = ["Call", "only_the_walk"]
