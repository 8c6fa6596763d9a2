"""What cannot be traced is refused, by name and at the user's line."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jaxsde.symbolic import depends_on
from jaxsde.symbolic.refusals import UnsupportedPrimitiveError

pytestmark = pytest.mark.usefixtures("x64")

UNKNOWN = [
    ("'lgamma'", lambda x: special.gammaln(x)),
    ("'lgamma'", lambda x: jax.jit(special.gammaln)(x)),
    ("'digamma'", lambda x: jax.grad(lambda y: special.gammaln(y).sum())(x)),
    ("'lgamma'", lambda x: lax.cond(x[0] > 0, special.gammaln, jnp.sin, x)),
    ("'while'", lambda x: lax.while_loop(lambda y: y < 9, jnp.exp, x[0])),
    # The second of these meets the first one's cached trace.
    ("'eigh'", lambda x: jnp.linalg.eigvalsh(jnp.diag(x))),
    ("'eigh'", lambda x: jnp.linalg.eigvalsh(jnp.diag(x)) + 1),
    ("'custom_linear_solve'|'lu'", lambda x: jnp.linalg.inv(jnp.eye(7) + x[0])),
    ("'fft' .* on complex numbers\\.", lambda x: jnp.abs(jnp.fft.fft(x))),
    ("'fft' .* on complex numbers\\.", lambda x: jnp.fft.irfft(jnp.fft.rfft(x))),
    ("'fft' .* on complex numbers\\.", lambda x: jax.jit(lambda y: jnp.fft.fft(y))(x).real),
    ("complex", lambda x: jnp.abs(np.array([1j, 2]) + 0j) * x),
    ("random keys", lambda x: jax.random.normal(jax.random.key(0)) * x),
]
STOPPED = [
    ("stop_gradient", lambda x: x * lax.stop_gradient(x)),
    ("stop_gradient", lambda x: jax.tree.map(lax.stop_gradient, [x])[0]),
    ("stop_gradient", lambda x: jax.jit(lambda y: lax.stop_gradient(y))(x)),
    ("stop_gradient", lambda x: jax.jacfwd(lambda y: y * lax.stop_gradient(y))(x)),
    ("stop_gradient", lambda x: jax.grad(lambda y: y @ lax.stop_gradient(y))(x)),
    ("stop_gradient", lambda x: jax.jacfwd(jax.jit(lambda y: y * lax.stop_gradient(y)))(x)),
    ("stop_gradient", lambda x: jax.vmap(lax.stop_gradient)(x)),
    ("stop_gradient", lambda x: lax.map(lambda y: lax.stop_gradient(y), x)),
]


@pytest.mark.parametrize("cause, function", UNKNOWN + STOPPED)
def test_the_error_names_the_cause_and_the_line(cause, function):
    with pytest.raises(UnsupportedPrimitiveError, match=cause) as error:
        depends_on(function, 2)
    assert f"test_refusals.py:{function.__code__.co_firstlineno}:" in str(error.value)


def test_the_line_is_the_one_inside_the_users_own_jit():
    inner = lambda x: special.gammaln(x)
    with pytest.raises(UnsupportedPrimitiveError, match=f":{inner.__code__.co_firstlineno}:"):
        depends_on(lambda x: jax.jit(inner)(x), 2)


def printing(x, a):
    jax.debug.print("{}", x)
    return x[0]


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a: special.gammaln(a) * lax.stop_gradient(a) * x[0],
        lambda x, a: jax.jit(lambda y: (y[0], special.gammaln(y)))(x)[0],
        lambda x, a: jax.vmap(lambda y: lax.cond(y > 0, jnp.sin, jnp.cos, y))(x)[0],
        printing,
    ],
)
def test_what_the_result_does_not_need_or_takes_from_parameters_is_accepted(function):
    assert depends_on(function, 2, 1.5).tolist() == [True, False]
