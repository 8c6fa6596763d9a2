"""A private name of JAX's is only a hint: if its meaning changes, the body is used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

from jaxsde.symbolic import interpreter, library
from jaxsde.symbolic.dependence import trace_vector_function
from jaxsde.symbolic.evaluation import bind, in_numpy
from jaxsde.symbolic.graph import ancestors

pytestmark = pytest.mark.usefixtures("x64")
POINT = np.array([0.3, -1.7])


def operations_of_a_true_graph(function):
    _, inputs, outputs = trace_vector_function((), function, 2)
    actual = in_numpy(outputs.flat, bind(inputs, POINT))
    np.testing.assert_allclose(actual, np.ravel(function(POINT)), rtol=1e-12)
    return {node.operation for node in ancestors(outputs.flat)}


@pytest.mark.parametrize("function", [jnp.hypot, jnp.logaddexp])
@pytest.mark.parametrize("axes", [(0, None), (None, 0)])
def test_a_mapped_call_is_recognised_with_its_own_pairing(function, axes):
    mapped = lambda x: jax.vmap(function, axes)(x, 2 + x**2)
    assert "select" not in operations_of_a_true_graph(mapped)


def test_a_name_that_has_come_to_mean_something_else(monkeypatch):
    monkeypatch.setitem(library.ENTRYWISE, ("logaddexp", 2, 1), library._hypot)
    monkeypatch.setitem(library.WHOLE, ("_interp", 3), library.WHOLE["_slogdet_lu", 1])
    assert "select" in operations_of_a_true_graph(lambda x: jnp.logaddexp(x[0], x[1]))
    operations_of_a_true_graph(lambda x: jnp.interp(x[0], np.arange(3.0), np.arange(3.0) ** 2))


def test_an_inlined_maximum_that_no_longer_cancels(monkeypatch):
    assert "shift" in operations_of_a_true_graph(special.logsumexp)

    def uncancelled(x):
        return jnp.max(x, keepdims=True)

    monkeypatch.setattr(library, "written_in", lambda equation, *names: "softmax" in names)
    monkeypatch.setattr(library, "amended_functions", uncancelled)
    monkeypatch.setattr(interpreter, "_amendments_hold", interpreter._amendments_hold.__wrapped__)
    assert "shift" not in operations_of_a_true_graph(uncancelled)


def test_a_safe_root_is_a_root():
    def safe(x):
        return jnp.where(x[0] > 0, jnp.sqrt(jnp.where(x[0] > 0, x[0], 1.0)), 0.0)

    _, inputs, outputs = trace_vector_function((), safe, 2)
    assert outputs[()].inputs[1] is inputs[0] ** 0.5


def test_a_branch_knows_a_negated_condition():
    def guarded(x):
        is_off = ~(x > 0)
        return jnp.where(is_off, 3 * jnp.where(is_off, 1.0, x), jnp.where(is_off, 1.0, x) ** 2)

    assert "square" in operations_of_a_true_graph(guarded)
