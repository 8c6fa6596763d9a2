"""Turn a JAX function into symbolic scalars, by interpreting its jaxpr."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsde.symbolic import (
    cubic,
    indexing,
    library,
    matrices,
    origins,
    primitives,
    recognition,
    size,
)
from jaxsde.symbolic.arrays import as_array, each, elementwise, identity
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
from jaxsde.symbolic.opaque import OpaqueCall, bind_equation, flatten
from jaxsde.symbolic.precision import float64
from jaxsde.symbolic.primitives import kind_of
from jaxsde.symbolic.traces import Trace, reals, type_of

_RULES = primitives.RULES | indexing.RULES | matrices.RULES
_CUSTOM = ("custom_jvp_call", "custom_vjp_call", "call_hi_primitive")

_NO_RULE = (
    "jaxsde has no interval rule for the JAX {name} as used at {line}. Write that step with "
    "supported operations (docs/intervals.md), or apply it to args alone."
)
_NOT_REAL = (
    "jaxsde bounds real numbers only, but the JAX {name} at {line} works on {kind}. Compute that "
    "step beforehand and pass its result in args, or write it with supported operations "
    "(docs/intervals.md)."
)
_STOPPED = (
    "stop_gradient at {line} is applied to a value that depends on the time or the state. Exact "
    "sampling needs the true derivatives of the coefficients, so remove it."
)


class UnsupportedPrimitiveError(NotImplementedError, TypeError):
    """The function applies something that we cannot bound to the time or the state."""


def _unreal_kind(aval: Any) -> str | None:
    """What a value holds, if that is not real numbers."""
    if not isinstance(aval, jax.core.ShapedArray | jax.ShapeDtypeStruct):
        return "references"
    if jnp.issubdtype(aval.dtype, jax.dtypes.prng_key):
        return "random keys"
    return "complex numbers" if jnp.issubdtype(aval.dtype, jnp.complexfloating) else None


def real_parts(values: Sequence[Any]) -> list[Any]:
    """The arrays as float64 vectors, without those that a graph cannot read."""
    return [flatten([value]) for value in values if not _unreal_kind(jax.typeof(value))]


def _typed(numbers: Any, aval: Any) -> np.ndarray:
    numbers = as_array(numbers).reshape(aval.shape)
    return as_array(each(lambda x: apply("lt", 0.5, x), numbers)) if aval.dtype == bool else numbers


class Tracer:
    """Turns traces that share a pytree of parameters into one graph. Use it with x64 turned on."""

    def __init__(self, parameters: Any) -> None:
        self.graph = Graph()
        self.parameters: list[Node] = []
        self.captured: list[Any] = []  # closed over by traces that were not declared to `of`
        self.has_custom_rule = False  # the user gave JAX a derivative, which is ignored here
        self._nested: list[Any] = []  # the current equation, after those that enclose it
        self._has_refused = False
        self._products = 0
        self._types = jax.tree.map(type_of, parameters)
        self._leaves = [self._parameters_like(aval) for aval in jax.tree.leaves(self._types)]
        self._declared: list[tuple[Trace, list[np.ndarray]]] = []

    @classmethod
    def of(cls, *traces: Trace) -> "Tracer":
        """A tracer for these traces, which also serves later calls that make equal ones."""
        tracer = cls(traces[0].leaf_types)
        for trace in traces:
            captured = [tracer._parameters_like(aval) for aval in trace.captured_types]
            tracer._declared.append((trace, captured))
        return tracer

    def _parameters_like(self, aval: Any) -> np.ndarray:
        if _unreal_kind(aval):
            return np.full(aval.shape, np.nan, object)  # whatever reads it is refused
        nodes = [self.graph.parameter() for _ in range(aval.size)]
        self.parameters += nodes
        return _typed(nodes, aval)

    def numbers(self, parameters: Any, traces: Sequence[Trace] = ()) -> Any:
        """The values of `self.parameters`, from this call's traces in the order given to `of`."""
        return flatten(self.parts(parameters, traces))

    def parts(self, parameters: Any, traces: Sequence[Trace] = ()) -> list[Any]:
        """The same with a vector per leaf, so that those which `vmap` leaves alone stay shared."""
        captured = [value for trace in traces for value in trace.captured]
        if len(captured) != sum(len(nodes) for _, nodes in self._declared):
            raise TypeError("The traces of this call are needed, for the values they captured.")
        return real_parts([*jax.tree.leaves(parameters), *captured, *self.captured])

    def place_of(self, trace: Trace) -> int | None:
        """Where a trace was given to `of`. An equal one may have captured other values."""
        return next((i for i, (other, _) in enumerate(self._declared) if other is trace), None)

    def __call__(self, function: Trace | Callable[..., Any], *inputs: Any) -> Any:
        """The arrays `function(parameters, *inputs)`, for symbolic float inputs."""
        trace = function
        if not isinstance(trace, Trace):
            trace = Trace(trace, self._types, *(reals(*np.shape(value)) for value in inputs))
        supply = iter(self._captured_by(trace))
        constants = [next(supply) if x is None else self._constant(x) for x in trace.constants]
        self._nested.clear()
        results = self._run(trace.jaxpr, [*self._leaves, *map(as_array, inputs)], constants)
        if message := self._refusal(results):
            raise UnsupportedPrimitiveError(message)
        return jax.tree.unflatten(jax.tree.structure(trace.shapes), results)

    def _captured_by(self, trace: Trace) -> list[np.ndarray]:
        if (place := self.place_of(trace)) is not None:
            return self._declared[place][1]
        if len(trace.captured) != len(trace.captured_types):
            raise TypeError("A detached trace must be declared to Tracer.of.")
        return [self._constant(value) for value in trace.captured]

    def _constant(self, value: Any) -> np.ndarray:
        if _unreal_kind(jax.typeof(value)):
            return np.full(np.shape(value), np.nan, object)  # whatever reads it is refused
        if isinstance(value, jax.core.Tracer):
            self.captured.append(value)
            return self._parameters_like(jax.typeof(value))
        array = np.asarray(value)
        return array.astype(bool if array.dtype == bool else float).astype(object)

    def _run(
        self, closed: Any, inputs: Sequence[np.ndarray], constants: Any = None
    ) -> list[np.ndarray]:
        jaxpr = getattr(closed, "jaxpr", closed)
        if constants is None:
            constants = map(self._constant, getattr(closed, "consts", ()))
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> np.ndarray:
            return self._constant(atom.val) if isinstance(atom, core.Literal) else known[atom]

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
        kinds = (_unreal_kind(atom.aval) for atom in (*equation.invars, *equation.outvars))
        if kind := next(filter(None, kinds), None):
            if name in origins.CALLS and not origins.library_name(equation):
                return self._run(origins.body_of(equation), inputs)  # the cause is inside
            return self._refuse(_NOT_REAL, equation, inputs, kind)
        if library.is_cancelling_shift(equation):
            return [elementwise("shift")(inputs[0])]
        if name in _CUSTOM and varies and not origins.library_name(equation):
            self.has_custom_rule |= not cubic.is_ours(equation)
        if name in origins.CALLS:
            if (spline := cubic.as_operation(self.graph, equation, inputs)) is not None:
                return [spline]
            formula = recognition.smooth_formula(equation, inputs, _run_on) if varies else None
            return formula or self._run(origins.body_of(equation), inputs)
        if name == "call_hi_primitive":
            avals = [variable.aval for variable in equation.invars]
            expanded: Any = jax.jit(lambda *xs: bind_equation(equation, *xs)).trace(*avals)
            return self._run(expanded.lojax.jaxpr, inputs)
        if name == "stop_gradient" and varies and origins.is_users_stop_gradient(equation):
            return self._refuse(_STOPPED, equation, inputs)
        if name == "dot_general" and varies:
            self._count_products(equation, inputs)
        try:
            if name in ("scan", "cond"):
                return (self._scan if name == "scan" else self._cond)(equation, inputs)
            if name == "custom_linear_solve" and varies:
                return self._linear_solve(equation, inputs)
            results = _by_rule(equation, inputs, varies)
            return (
                [self._amended(equation, inputs, *results)]
                if varies and len(results) == 1
                else results
            )
        except NotImplementedError:
            if varies:
                return self._refuse(_NO_RULE, equation, inputs)
            return self._opaque(equation, inputs)

    def _amended(self, equation: Any, inputs: list[np.ndarray], result: Any) -> Any:
        amended = library.without_branches(equation, inputs, result)
        return amended if amended is not result and self._may_amend() else result

    def _may_amend(self) -> bool:
        return _amendments_hold()

    def _count_products(self, equation: Any, inputs: list[np.ndarray]) -> None:
        """Refuse a large network now, not after a minute's work on its bounds."""
        self._products += size.curved_products(equation, *inputs)
        if self._products * size.NODES_PER_PRODUCT > MAX_NODES:
            raise ValueError(TOO_LARGE)

    def _refuse(
        self, template: str, equation: Any, inputs: list[np.ndarray], kind: str = ""
    ) -> list[np.ndarray]:
        """Placeholders for the results. They are an error only if an output comes to need them."""
        self._has_refused = True
        line = origins.users_line(self._nested)
        name = f"primitive '{equation.primitive.name}'"
        if equation.primitive.name in origins.CALLS and (
            function := origins.library_name(equation)
        ):
            name = f"function '{function.lstrip('_')}'"
        message = template.format(name=name, line=line, kind=kind)
        numbers = [x for array in inputs for x in array.flat]
        node = Node(self.graph, "refusal", (message, *numbers), joint_mask(numbers), False)
        return self._items(equation, node)

    def _refusal(self, arrays: Sequence[np.ndarray]) -> str | None:
        """The message of the earliest placeholder that the arrays depend on."""
        nodes = ancestors(x for array in arrays for x in array.flat) if self._has_refused else []
        return next((node.inputs[0] for node in nodes if node.operation == "refusal"), None)

    def _opaque(self, equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        call, numbers = OpaqueCall(equation), [x for array in inputs for x in array.flat]
        if any(map(is_node, numbers)):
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
        if not self._refusal(factors) or len(equation.outvars) > 1:
            return self._run(jaxprs.solve, [*factors, *sides])
        # The factors come from pivoting on the state. Recover the matrix, and do without them.
        (side,) = sides
        units = identity(side.size).reshape(-1, *side.shape)
        columns = [self._run(jaxprs.matvec, [*matrix, unit])[0].ravel() for unit in units]
        return [matrices.solve(np.stack(columns, axis=1), side.ravel()).reshape(side.shape)]

    def _cond(self, equation: Any, inputs: list[np.ndarray]) -> list[Any]:
        branches = [self._run(branch, inputs[1:]) for branch in equation.params["branches"]]
        return [
            primitives.choose(inputs[0], cases, kind_of(variable) == "b")
            for variable, *cases in zip(equation.outvars, *branches, strict=True)
        ]

    def _scan(self, equation: Any, inputs: list[np.ndarray]) -> list[Any]:
        body = equation.params["jaxpr"]
        # Sliced inputs and stacked outputs are the ones that lose an axis inside the body.
        whole = _same_rank(equation.invars, body.jaxpr.invars)
        carried = _same_rank(equation.outvars, body.jaxpr.outvars)
        fixed, carry = inputs[: whole - carried], inputs[whole - carried : whole]
        stacks = [np.empty(variable.aval.shape, object) for variable in equation.outvars[carried:]]
        for step in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
            outputs = self._run(body, [*fixed, *carry, *(x[step, ...] for x in inputs[whole:])])
            carry = outputs[:carried]
            for stack, output in zip(stacks, outputs[carried:], strict=True):
                stack[step, ...] = output
        return [*carry, *stacks]


@functools.cache
def _amendments_hold() -> bool:
    """Whether they keep the values of this JAX's functions, and each shift really cancels."""
    with float64(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        trace, found = Trace(lambda _, x: library.amended_functions(x), (), reals(3)), []
        for may_amend in (False, True):
            tracer: Any = Tracer(())
            tracer._may_amend = may_amend.__bool__
            x = tracer.graph.variables(3)
            found.append(recognition.at_probes(tracer(trace, x), x))
    return np.allclose(found[0], found[1], rtol=1e-9, atol=1e-14, equal_nan=True)


def _run_on(graph: Graph, body: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    tracer = Tracer(())
    tracer.graph = graph
    return tracer._run(body, inputs)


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
    return [_typed(list(itertools.islice(supply, aval.size)), aval) for aval in avals]


def _same_rank(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
