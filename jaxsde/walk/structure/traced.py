"""The drift and the noise, traced once a call however many proofs read them."""

import weakref

from jaxsde.sde import NormalForm
from jaxsde.symbolic import Trace, reals

# Each call makes its own normal form, so an entry never outlives what the functions then computed.
_traces: weakref.WeakKeyDictionary[NormalForm, tuple[Trace, Trace]] = weakref.WeakKeyDictionary()


def trace_coefficients(form: NormalForm) -> tuple[Trace, Trace]:
    """The stated drift and the noise, as functions of the form's leaves, t and x."""
    if form not in _traces:
        point = reals(), reals(form.dimension)
        drift = Trace(NormalForm.stated_drift, form, *point)
        _traces[form] = drift, Trace(NormalForm.noise, form, *point)
    return _traces[form]
