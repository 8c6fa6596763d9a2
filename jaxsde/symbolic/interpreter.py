"""Run a jaxpr on arrays of symbolic scalars."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxsde.symbolic import (
    control,
    cubic,
    dense,
    indexing,
    library,
    matrices,
    origins,
    primitives,
    recognition,
    refusals,
    size,
)
from jaxsde.symbolic.arrays import as_array, each, elementwise, identity, matmul
from jaxsde.symbolic.graph import (
    MAX_NODES,
    TOO_LARGE,
    Graph,
    Node,
    ancestors,
    apply,
    is_node,
    joint_mask,
)
from jaxsde.symbolic.opaque import OpaqueCall, bind_equation
from jaxsde.symbolic.precision import float64
from jaxsde.symbolic.primitives import kind_of
from jaxsde.symbolic.refusals import unreal_kind
from jaxsde.symbolic.traces import Trace, reals

_RULES = primitives.RULES | indexing.RULES | matrices.RULES
_CUSTOM = ("custom_jvp_call", "custom_vjp_call", "call_hi_primitive")


def typed(numbers: Any, aval: Any) -> np.ndarray:
    numbers = as_array(numbers).reshape(aval.shape)
    return as_array(each(lambda x: apply("lt", 0.5, x), numbers)) if aval.dtype == bool else numbers


class Interpreter:
    def __init__(self, graph: Graph, is_trial: bool = False, wide: bool = False) -> None:
        self.graph = graph
        self._layers = dense.Layers(graph) if wide else None
        self.has_custom_rule = False  # the user gave JAX a derivative, which is ignored here
        self._is_trial = is_trial  # its results will be checked against JAX
        self._nested: list[Any] = []  # the current equation, after those that enclose it
        self._has_refused = False
        self._products = 0

    def constant(self, value: Any) -> np.ndarray:
        if unreal_kind(jax.typeof(value)):
            return np.full(np.shape(value), np.nan, object)  # whatever reads it is refused
        array = np.asarray(value)
        return array.astype(bool if array.dtype == bool else float).astype(object)

    def run(
        self, closed: Any, inputs: Sequence[np.ndarray], constants: Any = None
    ) -> list[np.ndarray]:
        jaxpr = getattr(closed, "jaxpr", closed)
        if constants is None:
            constants = map(self.constant, getattr(closed, "consts", ()))
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> np.ndarray:
            return self.constant(atom.val) if isinstance(atom, core.Literal) else known[atom]

        for equation in origins.needed(jaxpr):
            self._nested.append(equation)
            with np.errstate(all="ignore"):
                results = self._equation(equation, [read(atom) for atom in equation.invars])
            self._nested.pop()
            for variable, result in zip(equation.outvars, results, strict=True):
                known[variable] = np.broadcast_to(as_array(result), variable.aval.shape)
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, equation: Any, inputs: list[np.ndarray]) -> Sequence[Any]:
        if replay := equation.params.get("symbolic_form"):  # a primitive of ours that is a graph
            return [replay(self.graph, *inputs)]
        name = equation.primitive.name
        varies = any(joint_mask(array.flat) for array in inputs)
        kinds = (unreal_kind(atom.aval) for atom in (*equation.invars, *equation.outvars))
        if kind := next(filter(None, kinds), None):
            if name in origins.CALLS and not origins.library_name(equation):
                return self.run(origins.body_of(equation), inputs)  # the cause is inside
            return self._refuse(refusals.NOT_REAL, equation, inputs, kind)
        if library.is_cancelling_shift(equation):
            return [elementwise("shift")(inputs[0])]
        if name in _CUSTOM and varies and not origins.library_name(equation):
            self.has_custom_rule |= not cubic.is_ours(equation)
        if name in origins.CALLS:
            if (spline := cubic.as_operation(self.graph, equation, inputs)) is not None:
                return [spline]
            formula = recognition.smooth_formula(equation, inputs, _try_on) if varies else None
            return formula or self.run(origins.body_of(equation), inputs)
        if name == "call_hi_primitive":
            avals = [variable.aval for variable in equation.invars]
            expanded: Any = jax.jit(lambda *xs: bind_equation(equation, *xs)).trace(*avals)
            return self.run(expanded.lojax.jaxpr, inputs)
        if name == "stop_gradient" and varies and origins.is_users_stop_gradient(equation):
            return self._refuse(refusals.STOPPED, equation, inputs)
        if varies and (layer := self._as_layer(equation, inputs)) is not None:
            return [layer]
        if name == "dot_general" and varies:
            (summed, _), (batch, _) = equation.params["dimension_numbers"]
            self._count_products(inputs[0], inputs[1], (*summed, *batch))
        try:
            if name in control.RULES:
                return control.RULES[name](self.run, equation, inputs)
            if name == "custom_linear_solve" and varies:
                return self._linear_solve(equation, inputs)
            results = _by_rule(equation, inputs, varies)
            if varies and len(results) == 1:
                return [self._amended(equation, inputs, results[0])]
            return results
        except NotImplementedError:
            if varies:
                return self._refuse(refusals.NO_RULE, equation, inputs)
            return self._opaque(equation, inputs)

    def _amended(self, equation: Any, inputs: list[np.ndarray], result: Any) -> Any:
        amended = library.without_branches(equation, inputs, result)
        is_kept = amended is not result and (self._is_trial or _amendments_hold())
        return amended if is_kept else result

    def _as_layer(self, equation: Any, inputs: list[np.ndarray]) -> np.ndarray | None:
        name = equation.primitive.name
        if self._layers is None or name not in ("dot_general", "reduce_sum"):
            return None
        if any(kind_of(variable) != "f" for variable in equation.invars):
            return None
        if name == "reduce_sum":
            return self._layers.sums(equation, inputs[0])

        def by_entries(weights: np.ndarray, values: np.ndarray) -> Any:
            self._count_products(weights, values, (1,))
            return matmul(weights, values)

        return self._layers.product(equation, inputs, by_entries)

    def _count_products(self, left: np.ndarray, right: np.ndarray, shared: Sequence[int]) -> None:
        """Refuse a large network now, not after a minute's work on its bounds."""
        self._products += size.curved_products(left, right, shared)
        if self._products * size.NODES_PER_PRODUCT > MAX_NODES:
            raise ValueError(TOO_LARGE)

    def _refuse(
        self, template: str, equation: Any, inputs: list[np.ndarray], kind: str = ""
    ) -> list[np.ndarray]:
        """Placeholders for the results. They are an error only if an output comes to need them."""
        self._has_refused = True
        message = refusals.message(template, self._nested, kind)
        shapes = [variable.aval.shape for variable in equation.outvars]
        if self._is_trial and shapes == list(
            {x.shape for x in inputs} - {()}
        ):  # taken as entrywise
            return [each(functools.partial(self._placeholder, message), *inputs)]
        numbers = [x for array in inputs for x in array.flat]
        return self._items(equation, self._placeholder(message, *numbers))

    def _placeholder(self, message: str, *numbers: Any) -> Node:
        return Node(self.graph, "refusal", (message, *numbers), joint_mask(numbers), False)

    def refusal(self, arrays: Sequence[np.ndarray]) -> str | None:
        """The message of the earliest placeholder that the arrays depend on."""
        nodes = ancestors(x for array in arrays for x in array.flat) if self._has_refused else []
        return next((node.inputs[0] for node in nodes if node.operation == "refusal"), None)

    def _opaque(self, equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        call, numbers = OpaqueCall(equation), [x for array in inputs for x in array.flat]
        # What a callback reads is not in the trace, so it is asked again for each run.
        if any(map(is_node, numbers)) or "callback" in equation.params:
            return self._items(equation, Node(self.graph, "call", (call, *numbers), 0, False))
        return _shaped(equation, call(*numbers).tolist())

    def _items(self, equation: Any, node: Node) -> list[np.ndarray]:
        count = sum(variable.aval.size for variable in equation.outvars)
        items = [Node(self.graph, "item", (node, i), node.mask, False) for i in range(count)]
        return _shaped(equation, items)

    def _linear_solve(self, equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        jaxprs, cuts = equation.params["jaxprs"], np.cumsum([0, *equation.params["const_lengths"]])
        matrix, _, factors, _ = (inputs[start:stop] for start, stop in itertools.pairwise(cuts))
        sides = inputs[cuts[-1] :]
        if not self.refusal(factors) or len(equation.outvars) > 1:
            return self.run(jaxprs.solve, [*factors, *sides])
        # The factors come from pivoting on the state. Recover the matrix, and do without them.
        (side,) = sides
        units = identity(side.size).reshape(-1, *side.shape)
        columns = [self.run(jaxprs.matvec, [*matrix, unit])[0].ravel() for unit in units]
        return [matrices.solve(np.stack(columns, axis=1), side.ravel()).reshape(side.shape)]


@functools.cache
def _amendments_hold() -> bool:
    """Whether they keep the values of this JAX's functions, and each shift really cancels."""
    with float64(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        trace = Trace(lambda _, x: library.amended_functions(x), (), reals(3))
        interpreter = Interpreter(Graph(), is_trial=True)
        inputs = [interpreter.graph.variables(3)]
        outputs = interpreter.run(trace.jaxpr, inputs, map(interpreter.constant, trace.constants))
        return recognition.agrees(trace.jaxpr, trace.constants, inputs, outputs)


def _try_on(graph: Graph, body: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    return Interpreter(graph, is_trial=True).run(body, inputs)


def _by_rule(equation: Any, inputs: list[np.ndarray], varies: bool) -> Sequence[Any]:
    name = equation.primitive.name
    if (
        name not in _RULES
        or (name in primitives.EXACT_OFF_TIES and not varies)
        or (name in primitives.LOGICAL_ONLY and not primitives.is_logical(equation))
    ):
        raise NotImplementedError
    result = _RULES[name](equation, *inputs)
    if equation.primitive.multiple_results:
        return result
    if varies and kind_of(equation.outvars[0]) in "iu":
        result = each(primitives.whole_number, result)
    return [result]


def _shaped(equation: Any, entries: list[Any]) -> list[np.ndarray]:
    """Deal entries out to the equation's results."""
    supply = iter(entries)
    avals = [variable.aval for variable in equation.outvars]
    return [typed(list(itertools.islice(supply, aval.size)), aval) for aval in avals]
