"""The sampler and the devices that the options ask for."""

import dataclasses
from argparse import Namespace
from typing import Any

import jax

from jaxsde.cli.errors import CommandError, spelled, unknown
from jaxsde.girsanov import Girsanov
from jaxsde.multilevel import Multilevel
from jaxsde.walk import Walk

METHODS: dict[str, Any] = {"walk": Walk, "girsanov": Girsanov, "multilevel": Multilevel}
_PYTHON_ONLY = ("density_bounds",)


def is_budget(option: str) -> bool:
    """A budget decides which draws finish, and never their values."""
    return option.startswith("max_")


def _defaults(name: str) -> dict[str, Any]:
    fields = dataclasses.fields(METHODS[name])
    return {field.name: field.default for field in fields if field.name not in _PYTHON_ONLY}


def settings_of(options: Namespace) -> dict[str, Any]:
    """The method's options that were given, under their own names."""
    given = {spelled(name, _defaults(options.method)): value for name, value in options.option}
    if options.no_shortcuts and options.method != "walk":
        raise CommandError("--no-shortcuts is an option of --method walk.")
    return given | {"shortcuts": False} if options.no_shortcuts else given


def make_method(name: str, given: dict[str, Any]) -> Any:
    """The method called `name`, with these options."""
    defaults, options = _defaults(name), {}
    for option, value in given.items():
        if option not in defaults:
            raise unknown(f"{name} option", option, defaults)
        if isinstance(defaults[option], bool) and value not in (True, False):
            raise CommandError(f"{option} must be true or false, not {value!r}.")
        if option == "oracle":
            if not isinstance(value, str) or value not in METHODS:
                raise unknown("oracle", str(value), METHODS)
            value = METHODS[value]()
        elif is_budget(option) and isinstance(value, float) and value.is_integer():
            value = int(value)
        options[option] = value
    return METHODS[name](**options)


def choose_devices(wanted: str | int | None) -> list[Any] | None:
    """The first so many of this process's devices."""
    if wanted is None:
        return None
    local = jax.local_devices()
    if isinstance(wanted, str):
        return local
    if wanted > len(local):
        raise CommandError(
            f"--devices asks for {wanted}, but JAX sees {len(local)}. Use --devices all, or leave "
            "it out: one CPU device already uses every core."
        )
    return local[:wanted]
