"""Manifolds for the unknowns to stay on. Each reads its sizes from x0, real or complex; other axes form a product.

>>> import jax.numpy as jnp, jaxcg
>>> matrix = jnp.array([[2.0, 1.0], [1.0, 2.0]])
>>> result = jaxcg.minimize(lambda x: x @ matrix @ x, [1.0, 0.0], manifold=jaxcg.manifolds.Sphere())
>>> round(float(result.fun), 4)
1.0
"""

from jaxcg.manifolds.geometry import Manifold
from jaxcg.manifolds.matrices import Grassmann, PositiveDefinite, Stiefel
from jaxcg.manifolds.sphere import Sphere

__all__ = ["Grassmann", "Manifold", "PositiveDefinite", "Sphere", "Stiefel"]
