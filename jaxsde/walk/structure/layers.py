"""How noise reaches each coordinate: directly, or through the drift of the layer before."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy

from jaxsde.symbolic.graph import Scalar, is_zero, mask_of
from jaxsde.walk.structure.model import Model


@dataclasses.dataclass(frozen=True)
class Layers:
    """Layer 0 has noise. Layer j + 1 holds the other coordinates whose drift reads layer j."""

    members: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]  # of every coordinate

    def __str__(self) -> str:
        noisy, *deeper = (self.named(layer) for layer in self.members)
        if not deeper:
            return "every coordinate has noise"
        return f"noise drives {noisy}" + "".join(f", which drives {layer}" for layer in deeper)

    def named(self, coordinates: Sequence[int]) -> str:
        return _listed([self.names[i] for i in coordinates])


def find_layers(model: Model) -> Layers:
    """The model's layers. Raises if noise cannot spread in every direction, whatever the state.

    Only the pattern of zeros is read here. Each step checks the ranks at its own point.
    """
    try:
        return _find_layers(model)
    except ValueError as refusal:
        raise ValueError(f"{refusal} {model.coordinates.reduction.caveat}".strip()) from None


def _find_layers(model: Model) -> Layers:
    size, names = model.dimension, tuple(model.names)
    layer = [i for i in range(size) if not is_zero(model.covariance[i, i])]
    if not layer:
        raise ValueError(
            "diffusion is zero, so between any events this is an ordinary differential equation, "
            "which the walk solves exactly only if it is linear. Use an ODE solver, such as "
            "Diffrax's, or add noise."
        )
    if crowd := _crowd(np.asarray(model.noise[layer] != 0, bool)):
        rows, columns = crowd
        raise ValueError(
            f"diffusion is singular: {_listed([names[layer[i]] for i in rows])} share "
            f"{len(columns)} noise column(s), in proportions that are not constant. The walk "
            "needs the rows of the diffusion that are not zero to be independent, or their "
            "dependence to be constant. If you can, use coordinates in which some rows are zero."
        )
    members = [layer]
    while rest := sorted(set(range(size)).difference(*members)):
        reads = np.array([[_reads(model, model.drift[i], k) for k in members[-1]] for i in rest])
        layer = [i for i, row in zip(rest, reads, strict=True) if row.any()]
        if not layer:
            _refuse_switches(model, rest)
            raise ValueError(
                f"diffusion is singular: no noise reaches {_listed([names[i] for i in rest])}, "
                "directly or through the drift. That part is an ordinary differential equation, "
                "which the walk cannot solve exactly. Write its solution as a function of t, or "
                "give it noise."
            )
        if crowd := _crowd(reads[reads.any(axis=1)]):
            rows, columns = crowd
            drivers = _listed([names[members[-1][k]] for k in columns])
            raise ValueError(
                f"diffusion is singular: {_listed([names[layer[i]] for i in rows])} have no noise, "
                f"and it reaches them only through {drivers}. "
                "The walk needs each coordinate without noise to have a driver of its own, as "
                "x has v in x' = v. Leave one of them out, or give it noise."
            )
        members.append(layer)
    return Layers(tuple(map(tuple, members)), names)


def _refuse_switches(model: Model, unreached: list[int]) -> None:
    reached = sorted(set(range(model.dimension)).difference(unreached))
    for i in unreached:
        if read := [k for k in reached if mask_of(model.drift[i]) & model.position[k].mask]:
            raise ValueError(
                f"diffusion is singular: {model.names[i]} has no noise, and its drift reads "
                f"{_listed([model.names[k] for k in read])} only through a switch, as an "
                "occupation time does. A switch passes no noise on. Replace it by a function "
                f"whose slope is never zero, or give {model.names[i]} noise."
            )


def _reads(model: Model, drift: Scalar, coordinate: int) -> bool:
    """A drift that only jumps with a coordinate has no slope in it, and passes no noise on."""
    variable = model.position[coordinate]
    return bool(mask_of(drift) & variable.mask) and not is_zero(
        model.calculus.partial(drift, variable)
    )


def _crowd(pattern: np.ndarray) -> tuple[list[int], list[int]] | None:
    """Some rows whose entries lie in fewer columns than they are, and those columns."""
    links = scipy.sparse.csr_array(pattern)
    row_of = scipy.sparse.csgraph.maximum_bipartite_matching(links, perm_type="row")
    rows = sorted(set(range(len(pattern))).difference(row_of.tolist()))[:1]
    while rows:
        columns = np.flatnonzero(pattern[rows].any(axis=0))
        rivals = sorted({*rows, *row_of[columns].tolist()})
        if rivals == rows:
            return rows, columns.tolist()
        rows = rivals
    return None


def _listed(names: list[str]) -> str:
    if len(names) > 6:
        names = [*names[:4], f"{len(names) - 4} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
