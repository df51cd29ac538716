"""The two phases of Chan, Ho and Nikolova (2005), with the smooth functional of Cai, Chan and Di Fiore (2007)."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

BLACK, WHITE = 0, 255
ALPHA = 100  # in phi(t) = sqrt(t^2 + alpha)
WIDEST = 39  # pixels across the filter's largest window, which is enough for 90% noise
CHUNK = 2**24  # pixels of all the windows that are sorted at once


def with_noise(image: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Each pixel turns black or white with the probability `share`."""
    draws = np.random.default_rng(seed).random(image.shape)
    return np.where(draws < share / 2, BLACK, np.where(draws < share, WHITE, image)).astype(np.uint8)


def adaptive_median(noisy: np.ndarray) -> np.ndarray:
    """A black or white pixel takes the median of the least window whose median lies strictly within its range."""
    filtered, pending = noisy.copy(), np.isin(noisy, (BLACK, WHITE))
    for width in range(3, WIDEST + 1, 2):
        if not pending.any():
            break
        unsure = pending.copy()
        for level in BLACK, WHITE:  # a majority is the median, which spares the sorting of a page of print
            majority = pending & (ndimage.uniform_filter((noisy == level).astype(float), width) > 1 / 2)
            filtered[majority], unsure[majority] = level, False
        windows = sliding_window_view(np.pad(noisy, width // 2, "symmetric"), (width, width))
        places = np.argwhere(unsure)
        for part in np.array_split(places, len(places) * width**2 // CHUNK + 1):
            at = tuple(part.T)
            least, median, most = np.sort(windows[at].reshape(-1, width**2))[:, [0, width**2 // 2, -1]].T
            filtered[at], pending[at] = median, (median == least) | (median == most)
    return filtered


def functional(filtered: np.ndarray, suspect: np.ndarray) -> Callable[[Array], Array]:
    """Of a whole image, in which only the suspects count: a choice of pixels is cheaper than a scatter."""

    def total(u: Array) -> Array:
        u = jnp.where(suspect, u, filtered)
        down = jnp.where(suspect[1:] | suspect[:-1], jnp.sqrt(jnp.diff(u, axis=0) ** 2 + ALPHA), 0)
        across = jnp.where(suspect[:, 1:] | suspect[:, :-1], jnp.sqrt(jnp.diff(u, axis=1) ** 2 + ALPHA), 0)
        return down.sum() + across.sum()

    return total


def as_image(u: np.ndarray) -> np.ndarray:
    return np.rint(np.clip(np.nan_to_num(u), BLACK, WHITE)).astype(np.uint8)


def psnr(image: np.ndarray, original: np.ndarray) -> float:
    """In decibels."""
    error = np.mean((image.astype(float) - original) ** 2)
    return float(10 * np.log10(WHITE**2 / error)) if error else np.inf
