"""One process of a spread-out run: worker.py OUTPUT MODEL DEVICES [PORT RANK]."""

import sys

import jax
import numpy as np


def draws(model, **options):
    import jaxsde
    from tests.api.common import CIR, REVERTING, unit

    sde, x0 = {
        "balls": (jaxsde.SDE(lambda t, x, args: -(x**3), unit), 1.0),
        "linear": (REVERTING, [1, 0]),
        "blocks that leap": (CIR, np.linspace(0, 1, 20)),
    }[model]
    key, options = jax.random.key(0), {"num_samples": 1001, "first": 5} | options
    return jaxsde.sample(key, sde, x0, 1.0, **options).values


if __name__ == "__main__":
    output, model, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)
    mesh = jax.sharding.Mesh(jax.local_devices(), ("starts",))
    split = jax.sharding.PartitionSpec("starts")
    with jax.set_mesh(mesh):
        under_a_mesh = draws(model)
    by_hand = jax.shard_map(
        lambda first: draws(model, first=first[0], num_samples=20),
        mesh=mesh,
        in_specs=split,
        out_specs=split,
    )
    np.savez(
        output,
        devices=jax.device_count(),
        under_a_mesh=under_a_mesh,
        by_hand=[] if cluster else by_hand(5 + 20 * np.arange(mesh.size)),
        many=draws(model, devices="all"),
        one=draws(model, devices="all", num_samples=1),
    )
