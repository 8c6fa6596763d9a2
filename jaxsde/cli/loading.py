"""Find the model that the user named, in the catalogue or in a file of theirs."""

import dataclasses
import hashlib
import inspect
import os
import re
import sys
import types
from pathlib import Path
from typing import Any

import numpy as np

from jaxsde import models
from jaxsde.arguments import as_state
from jaxsde.cli.catalogue import CATALOGUE
from jaxsde.cli.errors import CommandError, spelled, unknown
from jaxsde.sde import SDE, StateLayout


@dataclasses.dataclass(frozen=True)
class Model:
    """An equation, with its start and the names to print."""

    name: str
    sde: SDE
    start: Any
    layout: StateLayout
    coordinates: list[str]
    parameters: dict[str, Any]  # those given, spelled as the model spells them
    identity: str  # the name, and for a file a digest of its text
    source: Any  # the SDE, or the function, that the parameters were given to

    @property
    def settings(self) -> dict[str, Any]:
        """Every parameter, with its present value."""
        return _defaults(self.source) | self.parameters

    def rebuilt(self, changes: dict[str, Any]) -> SDE:
        return _build(self.name, self.source, self.parameters | changes)


def load_model(reference: str, parameters: dict[str, Any], start: Any) -> Model:
    """A named model, or `FILE.py:NAME`: an SDE, or a function that returns one."""
    letters: tuple[str, ...] = ()
    if ":" in reference or reference.endswith(".py"):
        found, identity = load_object(reference)
        name = reference.rpartition(":")[2]
    else:
        name = identity = reference.lower().replace("-", "_")
        if name not in CATALOGUE:
            raise unknown("model", reference, CATALOGUE, "For your own, write FILE.py:NAME.")
        found, letters = getattr(models, name), CATALOGUE[name].letters
    parameters = {spelled(key, _defaults(found)): value for key, value in parameters.items()}
    sde = _build(name, found, parameters)
    if start is None and not letters:
        raise CommandError("A model from a file has no default start. Add one: --start 1,0.")
    start = CATALOGUE[name].start_for(sde) if start is None else start
    layout = as_state(start, sde)[1]
    if letters and layout.is_array and len(layout.shapes[0]) < 2:
        _check_size(name, sde, layout.size, letters)
    elif len(letters) > 1:
        letters = ()
    coordinates = _names(layout, letters or ("x",))
    return Model(name, sde, start, layout, coordinates, parameters, identity, found)


def _names(layout: StateLayout, letters: tuple[str, ...]) -> list[str]:
    """A name for each coordinate, with no comma or quote to upset a .csv file."""
    if layout.is_array and len(letters) == layout.size:
        return list(letters)
    names = [letters[0] + layout.name(i)[1:] for i in range(layout.size)]
    return [re.sub(r"['\"]", "", name).replace(", ", "][") for name in names]


def _defaults(found: Any) -> dict[str, Any]:
    """What `-p` may set, with the value that each has otherwise, or None."""
    if isinstance(found, SDE):
        args = found.args if isinstance(found.args, dict) else {}
        return {name: value for name, value in args.items() if isinstance(name, str)}
    slots = inspect.signature(found).parameters.values() if callable(found) else ()
    return {slot.name: None if slot.default is slot.empty else slot.default for slot in slots}


def _check_size(name: str, sde: SDE, size: int, letters: tuple[str, ...]) -> None:
    if len(letters) not in (1, size):
        raise CommandError(
            f"The state of {name} is ({', '.join(letters)}), so --start needs {len(letters)} "
            f"numbers with commas between them, not {size}."
        )
    for parameter, value in sde.args.items():
        if np.ndim(value) == 1 and len(value) != size:
            raise CommandError(
                f"{parameter} has {len(value)} entries, but the start has {size}. Give one "
                "number, or one per coordinate."
            )


def _build(name: str, found: Any, parameters: dict[str, Any]) -> SDE:
    if isinstance(found, SDE):
        args = found.args if isinstance(found.args, dict) else {}
        for parameter in parameters.keys() - args.keys():
            remedy = "-p sets entries of a dict in args, or arguments of a function."
            raise unknown("parameter", parameter, map(str, args), remedy)
        arrays = {key: _as_array(value) for key, value in parameters.items()}
        return dataclasses.replace(found, args=args | arrays) if parameters else found
    if callable(found):
        _check_call(name, inspect.signature(found), parameters)
        found = found(**parameters)
    if not isinstance(found, SDE):
        raise CommandError(
            f"{name} must be a jaxsde.SDE(drift, diffusion), or a function that returns one, "
            f"not {type(found).__name__}."
        )
    return found


def _as_array(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, list | tuple) else value


def _check_call(name: str, signature: inspect.Signature, parameters: dict[str, Any]) -> None:
    if all(slot.kind != slot.VAR_KEYWORD for slot in signature.parameters.values()):
        for parameter in parameters.keys() - signature.parameters.keys():
            raise unknown("parameter", parameter, signature.parameters)
    try:
        signature.bind(**parameters)
    except TypeError as error:
        raise CommandError(
            f"Cannot call {name}{signature} to get an SDE: {error}. Set it with -p NAME=VALUE, "
            "or name the SDE itself."
        ) from None


def load_object(reference: str) -> tuple[Any, str]:
    """Run FILE.py. Returns its NAME, and a string that changes whenever the source does."""
    file, colon, name = reference.rpartition(":")
    if not (colon and file and name):
        example = f"{reference.strip(':')}:NAME" if not name or not colon else f"FILE.py:{name}"
        raise CommandError(f"{reference!r} must name a file and an object in it, as in {example}.")
    path = Path(file).resolve()
    if not path.is_file():
        raise CommandError(f"There is no file {file}. Check its name and the current folder.")
    source = path.read_bytes()
    module = _execute(path, source)
    name = spelled(name, vars(module))
    if not hasattr(module, name):
        own = [
            key
            for key, value in vars(module).items()
            if isinstance(value, SDE) or getattr(value, "__module__", None) == module.__name__
        ]
        raise unknown("name", name, own, f"It must be defined at the top level of {file}.")
    digest = hashlib.sha256(b"".join([source, *_neighbours(path.parent)]))
    return getattr(module, name), f"{name} sha256:{digest.hexdigest()}"


def _execute(path: Path, source: bytes) -> types.ModuleType:
    """As `python FILE.py` would, except that `__name__` is not `"__main__"`."""
    module = types.ModuleType(f"jaxsde_file_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    try:
        code = compile(source, path, "exec", dont_inherit=True)
    except SyntaxError as error:
        raise CommandError(
            f"{path.name}, line {error.lineno or 1}: SyntaxError: {error.msg}. Mend the file."
        ) from None
    try:
        exec(code, vars(module))
    except SystemExit:
        raise CommandError(
            f"{path.name} exits when it is loaded. Put its script part under "
            '`if __name__ == "__main__":`.'
        ) from None
    return module


def _neighbours(folder: Path) -> list[bytes]:
    """The text of the modules that were imported from this folder."""
    sources = []
    for name, module in sorted(sys.modules.copy().items()):
        file, top = getattr(module, "__dict__", {}).get("__file__"), name.partition(".")[0]
        places = (f"{folder / top}.py", f"{folder / top}{os.sep}")
        if top != "jaxsde" and isinstance(file, str) and file.startswith(places):
            sources.append(Path(file).read_bytes())
    return sources
