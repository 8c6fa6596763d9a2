"""Every layout of a program computes the same numbers."""

import jax
import numpy as np
import pytest

import jaxsde
from jaxsde.runtime import fusion, program
from jaxsde.runtime.machine import Machine
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.graph import NUMPY_OPERATIONS, Graph, ancestors, apply
from tests.api.common import KEY, REVERTING, unit


def random_program(seed):
    rng, graph = np.random.default_rng(seed), Graph()
    parameters, inputs = [graph.parameter() for _ in range(3)], graph.variables(4)
    values = [*parameters, *inputs, 0.5]
    for _ in range(150):
        a, b, c = (values[i] for i in rng.integers(len(values), size=3))
        choices = [
            a + b,
            a - c,
            apply("tanh", a * b),
            apply("sin", a) / (1 + c * c),
            apply("max", a, abs(b)),
            apply("select", apply("or", apply("lt", a, b + 0.1), apply("lt", c, 0.3)), a, -c),
        ]
        values.append(choices[rng.integers(len(choices))])
    outputs = [*values[-30:], 2.0, parameters[0] * parameters[1], inputs[0], inputs[0] < inputs[1]]
    return (
        program.Program(parameters, inputs, outputs),
        rng.normal(size=3),
        rng.normal(size=(4, 16)),
    )


@pytest.mark.parametrize("most_compiled", [10**6, 0])
@pytest.mark.parametrize("seed", range(2))
def test_compiled_and_interpreted_programs_match_numpy(x64, monkeypatch, most_compiled, seed):
    monkeypatch.setattr(program, "MOST_COMPILED", most_compiled)
    made, numbers, rows = random_program(seed)
    assert made.is_interpreted == (most_compiled == 0)

    def run(numbers, rows, one):
        constants = made.constants(numbers)
        return fusion.as_one_function(lambda: made(constants, rows, one))

    expected = made.in_numpy(made.constants(numbers), rows)
    np.testing.assert_allclose(jax.jit(run)(numbers, rows, 1.0), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_merged_instructions_compute_what_the_operations_do(seed):
    """The same random formulas for each of several coordinates, run by hand in NumPy."""
    rng, graph = np.random.default_rng(seed), Graph()
    inputs = graph.variables(8)
    columns = [list(inputs), [x * 0.5 + 0.1 for x in inputs]]
    for _ in range(40):
        name = str(rng.choice(["add", "sub", "mul", "max", "abs", "square", "tanh"]))
        picked = [columns[-min(rng.geometric(0.4), len(columns))] for _ in range(2)]
        rolled = [*picked[1][1:], picked[1][0]] if rng.random() < 0.3 else picked[1]
        arity = 1 if name in ("abs", "square", "tanh") else 2
        columns.append([apply(name, *pair[:arity]) for pair in zip(picked[0], rolled, strict=True)])
    outputs = [*columns[-1], *columns[20], *map(sum, columns[::3])]
    rows = rng.uniform(-1, 1, (8, 3))
    machine = Machine([], inputs, outputs)
    assert len(machine.code) < len(ancestors(outputs, set(inputs)))

    table = [*machine.literals, *rows, *[np.nan] * (machine.size - machine.given)]
    for kind, target, *sources in machine.code:
        values = [table[row] for row in sources[: machine.kinds[kind].sources]]
        for name, reads in machine.kinds[kind].steps:
            values.append(NUMPY_OPERATIONS[name](*(values[x] for x in reads)))
        table[target] = values[-1]
    for row, expected in zip(machine.results, in_numpy(outputs, bind(inputs, rows)), strict=True):
        np.testing.assert_array_equal(table[row], expected)


def test_a_long_chain_with_many_users_is_pinned_once():
    graph = Graph()
    x = shared = graph.variable()
    for _ in range(100):
        shared = shared * x + 1
    outputs = [shared * k for k in range(2, 9)]
    assert fusion.choose_pins(ancestors(outputs, {x}), outputs) == {shared}


def test_the_interpreted_walk_makes_the_compiled_draws(monkeypatch):
    compiled = jaxsde.sample(KEY, REVERTING, [1, 0], 1.0, num_samples=50)
    monkeypatch.setattr(program, "MOST_COMPILED", 0)
    fresh = jaxsde.SDE(lambda t, x, rate: -rate * x, unit, 1.0)
    interpreted = jaxsde.sample(KEY, fresh, [1, 0], 1.0, num_samples=50)
    np.testing.assert_allclose(interpreted.values, compiled.values, rtol=1e-6)
