"""The kind of device on which a solve runs, which need not be JAX's default back end."""

import contextlib

import jax

from jaxcg._base import internals
from jaxcg._base.types import Tree


def platform() -> str:
    """Such as "cpu" or "gpu". Traced arrays do not say where they are, so under `jit` it is the default device's."""
    chosen = internals.setting("default_device")
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def count() -> int:
    return jax.device_count(platform())


def on_one_cpu() -> bool:
    return platform() == "cpu" and count() == 1


def beside(*given: Tree) -> contextlib.AbstractContextManager:
    """A block whose default device is of the kind to which these arrays are committed, since JAX will run there."""
    if jax.default_backend() != "cpu" and internals.is_plain_call():
        committed = (leaf for leaf in jax.tree.leaves(given) if isinstance(leaf, jax.Array) and leaf.committed)
        device = next((each for leaf in committed for each in leaf.sharding.addressable_devices), None)
        if device is not None and device.platform != platform():
            return jax.default_device(device)
    return contextlib.nullcontext()


def rounds_products(array: Tree) -> bool:
    """Whether float32 matrices are multiplied with fewer digits on the device that holds `array`."""
    is_accelerated = isinstance(array, jax.Array) and any(each.platform != "cpu" for each in array.devices())
    return is_accelerated and internals.setting("default_matmul_precision") not in ("highest", "float32")
