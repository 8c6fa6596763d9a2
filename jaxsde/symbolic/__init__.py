"""JAX functions as graphs of scalar operations: sparse, shared and differentiable. Internal."""

from jaxsde.symbolic.dependence import depends_on
from jaxsde.symbolic.precision import float64
from jaxsde.symbolic.traces import Trace, reals, reused

__all__ = ["Trace", "depends_on", "float64", "reals", "reused"]
