"""Write and read `.npy` and `.csv` files a few rows at a time."""

import io
import itertools
from typing import BinaryIO, NamedTuple

import numpy as np


class Layout(NamedTuple):
    """An array's shape, and a name for each number in one entry of its first axis."""

    shape: tuple[int, ...]
    columns: list[str]


class Npy:
    """NumPy's format, version 1.0, in little-endian float64."""

    def header(self, layout: Layout) -> bytes:
        buffer, fields = io.BytesIO(), {"descr": "<f8", "fortran_order": False}
        np.lib.format.write_array_header_1_0(buffer, fields | {"shape": layout.shape})
        return buffer.getvalue()

    def write(self, file: BinaryIO, rows: np.ndarray) -> None:
        file.write(rows.astype("<f8", copy=False).tobytes())

    def skip_header(self, file: BinaryIO) -> None:
        np.lib.format.read_magic(file)
        np.lib.format.read_array_header_1_0(file)

    def skip(self, file: BinaryIO, count: int, width: int) -> None:
        file.seek(8 * count * width, io.SEEK_CUR)

    def read(self, file: BinaryIO, count: int, width: int) -> np.ndarray:
        return np.frombuffer(file.read(8 * count * width), "<f8").reshape(count, width)


class Csv:
    """A line of names, then a line per row, with enough digits to give back each float64."""

    def header(self, layout: Layout) -> bytes:
        return f"{','.join(layout.columns)}\n".encode()

    def write(self, file: BinaryIO, rows: np.ndarray) -> None:
        file.writelines(f"{','.join(map(repr, row.tolist()))}\n".encode() for row in rows)

    def skip_header(self, file: BinaryIO) -> None:
        file.readline()

    def skip(self, file: BinaryIO, count: int, width: int) -> None:
        for _ in range(count):
            file.readline()

    def read(self, file: BinaryIO, count: int, width: int) -> np.ndarray:
        return np.loadtxt(itertools.islice(file, count), delimiter=",").reshape(count, width)


FORMATS: dict[str, Npy | Csv] = {".npy": Npy(), ".csv": Csv()}
