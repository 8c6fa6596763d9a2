"""The model as the user writes it, and its normal form, which is all that the methods see."""

from jaxsde.sde.calls import Coefficient, call_user, check_signature
from jaxsde.sde.equation import SDE, Event, check_sde
from jaxsde.sde.form import NormalForm, normal_form
from jaxsde.sde.noises import SharedNoise
from jaxsde.sde.states import StateLayout

__all__ = [
    "SDE",
    "Coefficient",
    "Event",
    "NormalForm",
    "SharedNoise",
    "StateLayout",
    "call_user",
    "check_sde",
    "check_signature",
    "normal_form",
]
