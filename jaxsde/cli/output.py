"""An output file that grows in the folder OUT.partial, and moves to OUT once it is whole.

The folder is a stored format, described in docs/command-line.md. Every later release must open
versions 1 and 2. `data` is synced before `run.json` counts its new rows, so a kill at any moment
leaves at worst some uncounted bytes, which the next run cuts off.
"""

import contextlib
import dataclasses
import json
import os
import shutil
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxsde
from jaxsde.cli import files
from jaxsde.cli.errors import CommandError
from jaxsde.cli.formats import FORMATS, Layout

VERSION = 2
_BLOCK_NUMBERS = 2**20


@dataclasses.dataclass(frozen=True)
class State:
    """The fields of `run.json`."""

    version: int
    release: str
    arguments: dict[str, Any]
    budget: dict[str, int]
    rows: int
    size: int
    unfinished: dict[str, int]
    earlier: list[dict[str, Any]] = dataclasses.field(default_factory=list)  # since version 2

    @property
    def inherited(self) -> int:
        """How many of the rows earlier releases made."""
        return sum(part["rows"] for part in self.earlier)


class Output:
    """A context that holds the lock on one output. Leaving it keeps any rows that were saved."""

    def __init__(self, name: str, arguments: dict[str, Any], budget: dict[str, int]) -> None:
        self.name, self.path = name, files.check_target("--out", name, FORMATS)
        self.format = FORMATS[Path(name).suffix.lower()]
        self.folder = self.path.with_name(f"{self.path.name}.partial")
        self.data, self.record = self.folder / "data", self.folder / "run.json"
        self.fresh = self.state = State(VERSION, jaxsde.__version__, arguments, budget, 0, 0, {})

    def __enter__(self) -> "Output":
        if os.path.lexists(self.folder) and not self.folder.is_dir():
            raise CommandError(f"{self.folder} is in the way. Move it, or choose another --out.")
        descriptor = files.lock(self.folder / "lock")
        if descriptor is None:
            raise CommandError(
                f"Another run is writing {self.name}. Wait for it, or choose another --out."
            )
        self.descriptor = descriptor
        return self

    def __exit__(self, *exception: Any) -> None:
        with contextlib.suppress(OSError):  # rmdir refuses if anything is left to keep
            if not self.record.exists():
                self.data.unlink(missing_ok=True)
            (self.folder / "run.json.new").unlink(missing_ok=True)
            (self.folder / "lock").unlink()
            self.folder.rmdir()
        os.close(self.descriptor)

    def refusal(self, reason: str, remedy: str) -> CommandError:
        return CommandError(
            f"Cannot resume from {self.folder}: {reason}. It is untouched. {remedy} choose another "
            "--out, or add --restart to discard it."
        )

    def resume(self, keep_unfinished: bool) -> None:
        """Take up the saved state, if there is one and it belongs to these arguments."""
        if not self.record.exists():
            return
        saved = self._read_state()
        if not self.data.exists() and saved.rows == saved.arguments.get("num_samples"):
            return  # killed just after the finished file was moved into place
        if not self.data.is_file() or self.data.stat().st_size < saved.size:
            raise self.refusal("its data is missing or cut short", "Restore it,")
        changes = _changes(saved.arguments, self.fresh.arguments)
        if saved.unfinished:  # otherwise no saved row depends on these
            changes += _changes({"option": saved.budget}, {"option": self.fresh.budget})
            changes += [] if keep_unfinished else ["--keep-unfinished was given"]
        if changes:
            reason = f"its {saved.rows:,} draws are of another run ({'; '.join(changes)})"
            raise self.refusal(reason, "Repeat that run's command,")
        self.state = saved

    def take_over(self) -> None:
        """Count the saved rows as another release's. It is stored with the next chunk."""
        saved = self.state
        part = {"release": saved.release, "rows": saved.rows - saved.inherited}
        earlier = [*saved.earlier, part]
        self.state = dataclasses.replace(saved, release=self.fresh.release, earlier=earlier)

    def _read_state(self) -> State:
        try:
            fields = json.loads(self.record.read_bytes())
            if fields["version"] > VERSION:
                raise self.refusal("a later release of jaxsde wrote it", "Upgrade jaxsde,")
            state = State(**fields)
            counts = [state.version, state.rows, state.size, *state.unfinished.values()]
            counts += [state.rows - state.inherited, *(part["rows"] for part in state.earlier)]
            if all(type(n) is int and n > 0 for n in counts) and isinstance(state.arguments, dict):
                return state
        except (ValueError, TypeError, KeyError, AttributeError):
            pass
        raise self.refusal("its run.json is damaged", "Restore it,")

    def check_space(self, layout: Layout) -> None:
        needed = 8 * (layout.shape[0] - self.state.rows) * len(layout.columns)
        free = shutil.disk_usage(self.folder).free
        if not self.state.rows and self.data.exists():
            free += self.data.stat().st_size
        if needed > free:
            raise CommandError(
                f"{self.name} needs at least {needed / 2**30:,.1f} GiB more, but its disk has "
                f"{free / 2**30:,.1f} GiB free. Lower -n, or choose another --out."
            )

    def saved_rows(self, layout: Layout, start: int, stop: int) -> Iterator[np.ndarray]:
        """The rows from `start` to `stop`, in blocks."""
        width = len(layout.columns)
        step = max(_BLOCK_NUMBERS // width, 1)
        with self.data.open("rb") as file:
            try:
                self.format.skip_header(file)
                self.format.skip(file, start, width)
                for done in range(start, stop, step):
                    yield self.format.read(file, min(step, stop - done), width)
            except ValueError:
                raise self.refusal("its data is damaged", "Restore it,") from None

    def _write(self, layout: Layout, rows: np.ndarray) -> None:
        if not self.state.rows:  # work is discarded only now that there is something in its place
            self.record.unlink(missing_ok=True)
        with self.data.open("ab") as file:
            file.truncate(self.state.size)
            file.write(b"" if self.state.rows else self.format.header(layout))
            self.format.write(file, rows)
            file.flush()
            os.fsync(file.fileno())

    def write_whole(self, layout: Layout, rows: np.ndarray) -> None:
        """Write a file that is made in one piece, and so has nothing to resume."""
        self._write(layout, rows)
        self.finish()

    def append(self, layout: Layout, rows: np.ndarray, unfinished: dict[str, int]) -> None:
        """Save more rows, durably."""
        self._write(layout, rows)
        before = self.state
        after = dataclasses.replace(
            self.fresh,
            rows=before.rows + len(rows),
            size=self.data.stat().st_size,
            unfinished=dict(Counter(before.unfinished) + Counter(unfinished)),
            earlier=before.earlier,
        )
        text = json.dumps(dataclasses.asdict(after)) + "\n"
        files.replace(self.record, text.encode(), self.folder / "run.json.new")
        self.state = after

    def finish(self) -> None:
        """Move the whole file into place."""
        if self.path.exists():
            shutil.copymode(self.path, self.data)
        self.data.replace(self.path)
        self.forget()

    def forget(self) -> None:
        self.record.unlink(missing_ok=True)
        self.state = self.fresh


def _changes(saved: dict[str, Any], now: dict[str, Any]) -> list[str]:
    changes = []
    for key in saved | now:
        old, new = saved.get(key), now.get(key)
        if old == new:
            continue
        if key in ("model", "inside", "payoff") and "sha256:" in f"{old}" and "sha256:" in f"{new}":
            changes.append(f"the {key} file, a module beside it or the name in it has changed")
        else:
            name = f"the {key}" if key in ("command", "model") else f"--{key.replace('_', '-')}"
            changes.append(f"{name} was {_brief(old)}, not {_brief(new)}")
        if key == "command":
            break  # the other differences follow from this one
    return changes


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        value = " ".join(f"{name}={entry}" for name, entry in value.items()) or None
    text = "unset" if value is None else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
