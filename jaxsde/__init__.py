"""Exact samples of multivariate Itô diffusions. Every public name is listed here."""

from jaxsde import _launch, models, multilevel  # noqa: F401
from jaxsde.descriptions import describe
from jaxsde.events import EventLog, Jump, Reset
from jaxsde.exits import Exits, first_exit
from jaxsde.expectations import Estimate, expectation, value_and_grad
from jaxsde.girsanov import Girsanov
from jaxsde.multilevel import Multilevel
from jaxsde.sampling import Samples, sample
from jaxsde.sde import SDE, SharedNoise
from jaxsde.splines import spline
from jaxsde.status import SamplingError, Status
from jaxsde.tes import (
    Ball,
    Bins,
    Box,
    DyadicPath,
    Grid,
    Localization,
    Partition,
    Region,
    localize,
    tes,
)
from jaxsde.transforms import transform
from jaxsde.tubes import Bounds, Tube, tube
from jaxsde.walk import Walk

__version__ = "0.2.0"

__all__ = [
    "SDE",
    "Ball",
    "Bins",
    "Bounds",
    "Box",
    "DyadicPath",
    "Estimate",
    "EventLog",
    "Exits",
    "Girsanov",
    "Grid",
    "Jump",
    "Localization",
    "Multilevel",
    "Partition",
    "Region",
    "Reset",
    "Samples",
    "SamplingError",
    "SharedNoise",
    "Status",
    "Tube",
    "Walk",
    "describe",
    "expectation",
    "first_exit",
    "localize",
    "models",
    "multilevel",
    "sample",
    "spline",
    "tes",
    "transform",
    "tube",
    "value_and_grad",
]
