"""A batch that is sharded over a mesh gets the draws of one that is not."""

import subprocess
import sys

import pytest

PROGRAM = """
import jax, jax.numpy as jnp, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec, auto_axes

jax.config.update("jax_num_cpu_devices", 2)
import jaxsde

@jax.vmap
def draw(key, x0, rate):
    sde = jaxsde.SDE(lambda t, x, _: -rate * jnp.where(x > 0, x, 0.0) - x**3, lambda t, x, _: 1.0)
    return jaxsde.sample(key, sde, x0, 1.0).values

batch = jax.random.split(jax.random.key(0), 8), np.linspace(-1, 1, 16).reshape(8, 2), np.arange(8.0)
split, results = PartitionSpec("batch"), []
wrapped = auto_axes(draw, out_sharding=split)
for kind, function in (AxisType.Auto, draw), (AxisType.Explicit, wrapped):
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        results.append(jax.jit(function)(*jax.device_put(batch, NamedSharding(mesh, split))))
whole = jax.jit(draw)(*batch)
assert np.isfinite(whole).all()
for result in results:
    np.testing.assert_allclose(result, whole, rtol=1e-5)
"""


@pytest.mark.slow
def test_a_sharded_batch_makes_the_same_draws():
    ended = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert not ended.returncode, ended.stderr
