"""One sweep and one large solve, spread over several processes.

On a cluster that JAX recognises (Slurm, Open MPI, Cloud TPU), start one process on each machine:

    srun --nodes 4 python examples/cluster.py

Anywhere else, give every process the first one's address, the number of processes and its own rank:

    python examples/cluster.py 127.0.0.1:12355 2 0 &
    python examples/cluster.py 127.0.0.1:12355 2 1
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address, processes, rank = sys.argv[1:]
    jax.distributed.initialize(address, int(processes), int(rank), coordinator_bind_address=address)
else:
    jax.distributed.initialize()

by_rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("devices",)), jax.P("devices"))


def spread(array):
    return jax.make_array_from_callback(array.shape, by_rows, lambda index: array[index])


def here(array):
    return sum(shard.data.size for shard in array.addressable_shards)


starts = spread(np.random.default_rng(0).uniform(-3, 3, (1024, 2)))
runs = jaxcg.sweep(jaxcg.problems.get("six_hump_camel").fun, starts)
print(f"{here(runs.fun)} of {runs.fun.size} runs are here; best value {float(runs.best().fun):.6f}")

result = jaxcg.minimize(lambda x: jnp.sum(jnp.exp(x) - x), spread(np.linspace(-1, 1, 1_000_000)))
print(f"{here(result.x)} of {result.x.size} unknowns are here; success {result.success}")
