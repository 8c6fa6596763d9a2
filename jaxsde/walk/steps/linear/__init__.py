"""Linear models in one Gaussian step. docs/proofs/linear.md has the proofs."""

from jaxsde.walk.steps.linear.direct import draw_linear
from jaxsde.walk.steps.linear.leap import find_linear_leap

__all__ = ["draw_linear", "find_linear_leap"]
