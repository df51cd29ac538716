"""A Flax NNX classifier on scikit-learn's handwritten digits (Alpaydin and Kaynak, UCI), trained on the full batch."""

import jax.numpy as jnp
import optax
from flax import nnx
from race import race
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

images, labels = load_digits(return_X_y=True)
x_train, x_test, y_train, y_test = map(jnp.asarray, train_test_split(images / 16, labels, random_state=0))

rngs = nnx.Rngs(0)
graph, params = nnx.split(nnx.Sequential(nnx.Linear(64, 48, rngs=rngs), jnp.tanh, nnx.Linear(48, 10, rngs=rngs)))


def loss(params):
    logits = nnx.merge(graph, params)(x_train)
    penalty = 1e-4 * optax.tree.norm(params, squared=True)
    return optax.softmax_cross_entropy_with_integer_labels(logits, y_train).mean() + penalty


for name, trained in race(loss, params, steps=400, adam_rate=0.03, path="digits.png").items():
    accuracy = jnp.mean(nnx.merge(graph, trained)(x_test).argmax(axis=1) == y_test)
    print(f"{name:24} test accuracy {accuracy:.1%}")
    assert accuracy > 0.95
