"""Images as 8-bit grey levels: a user's files, and a few for those who bring none."""

import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError
from PIL.ImageFile import ImageFile
from PIL.TiffImagePlugin import PHOTOMETRIC_INTERPRETATION

from jaxcg.studies.text import one_line

FORMATS = "PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM"
LEAST_SIDE = 8  # pixels
MOST_RESTORED = 2**21  # pixels, as in full HD. A solver holds some twenty arrays of this size.
MOST_READ = 80_000_000  # pixels, before a small file unpacks to more than the memory
DEPTHS = 8, 10, 12, 14, 16  # bits that cameras and scanners use of a 16-bit file


def read_all(paths: Sequence[Path]) -> dict[str, np.ndarray]:
    """By name."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("The same image is given twice")
    names = [one_line(path.stem) for path in paths]
    if len(set(names)) < len(names):
        names = list(map(str, paths))
    return {name: read(path) for name, path in zip(names, paths, strict=True)}


def read(path: Path) -> np.ndarray:
    """A warning says how it differs from the file, since PSNR is measured against what is read."""
    changes: list[str] = []
    try:
        # Given a path, Pillow maps the file into memory, and then scrambles a TIFF that is to be turned.
        with open(path, "rb") as data, warnings.catch_warnings(action="ignore"):
            file = Image.open(data, formats=FORMATS)
            if file.width * file.height > MOST_READ:
                raise Image.DecompressionBombError
            if getattr(file, "n_frames", 1) > 1:
                changes.append("only its first frame is used")
            is_deep, is_negative = _has_16_bits(file), _is_negative(file)  # before loading drops what says so
            image = _grey(ImageOps.exif_transpose(file), is_deep, changes)
            image = ImageOps.invert(image) if is_negative else image
    except Image.DecompressionBombError:
        raise ValueError(f"{path} has more than the limit of {MOST_READ:,} pixels") from None
    except UnidentifiedImageError:
        raise ValueError(f"{path} is not an image in one of the formats {', '.join(FORMATS)}") from None
    except Exception as error:  # a damaged file can fail anywhere in its decoder
        raise ValueError(f"Cannot read the image {path}: {getattr(error, 'strerror', None) or error}") from None
    if image.width * image.height > MOST_RESTORED:
        factor = math.sqrt(MOST_RESTORED / (image.width * image.height))
        size = max(int(image.width * factor), 1), max(int(image.height * factor), 1)
        changes.append(f"its {image.width} x {image.height} pixels are reduced to {size[0]} x {size[1]}")
        image = image.resize(size, Image.Resampling.BOX)
    if min(image.size) < LEAST_SIDE:
        raise ValueError(f"{path} has {image.width} x {image.height} pixels, and needs at least {LEAST_SIDE} each way")
    if changes:
        warnings.warn(f"{path}: {'; '.join(changes)}.", stacklevel=1)
    return np.asarray(image)


def _has_16_bits(file: ImageFile) -> bool:
    """For each sample. Pillow says so only to its decoder, by a mode such as RGB;16B or by a PPM's greatest value."""
    return any(re.search(r";16[BLN]|, 65535\)", str(tile[3])) for tile in file.tile)


def _is_negative(file: ImageFile) -> bool:
    """Where 0 is white, Pillow turns 8 bits round, and leaves 16 as they are."""
    return file.mode.startswith("I") and getattr(file, "tag_v2", {}).get(PHOTOMETRIC_INTERPRETATION) == 0


def _grey(image: Image.Image, is_deep: bool, changes: list[str]) -> Image.Image:
    if image.mode == "F" or image.mode.startswith("I"):
        levels = np.asarray(image)
        if image.mode == "F" or levels.min() < 0 or levels.max() >= 2 ** DEPTHS[-1]:
            raise ValueError("its levels have no known range. Save it with 8 or 16 bits for each pixel.")
        depth = next(bits for bits in DEPTHS if levels.max() < 2**bits)
        changes.append(f"its levels are taken to run from 0 to {2**depth - 1}, and are scaled to 8 bits")
        return Image.fromarray(np.rint(levels * (255 / (2**depth - 1))).astype(np.uint8))
    if is_deep and np.max(np.asarray(image.convert("RGB"))) < 2 ** (DEPTHS[-2] - 8):  # Pillow keeps the upper 8 bits
        raise ValueError("it uses only part of its 16 bits. Save it with 8, or as 16-bit grey without transparency.")
    if image.has_transparency_data:
        image = image.convert("RGBA")
        if image.getchannel("A").getextrema() != (255, 255):
            changes.append("its transparent parts are white")
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image)
    if image.mode not in ("1", "L"):
        image = image.convert("RGB")
        if len({band.tobytes() for band in image.split()}) > 1:
            changes.append("its colours are turned to grey")
    return image.convert("L")


def examples() -> dict[str, np.ndarray]:
    """Sharp edges, fine texture, and the US Navy's portrait of Grace Hopper, which matplotlib ships."""
    y, x = np.mgrid[-1:1:256j, -1:1:256j]
    shapes = 90 + 40 * x
    shapes[np.hypot(x + 0.4, y + 0.4) < 0.42] = 225
    shapes[np.hypot(x + 0.4, y + 0.4) < 0.18] = 60
    shapes[abs(x - 0.5) + abs(y + 0.4) < 0.4] = 25
    shapes[(abs(y - 0.55) < 0.3) & (abs(x) < 0.85) & (np.sin(5 * (x + 1.6) ** 2) > 0)] = 195
    ripples = 128 + 100 * np.cos(24 * (x**2 + y**2)) * np.exp(-(x**2 + y**2) / 1.5)
    found = {"shapes": np.rint(shapes).astype(np.uint8), "ripples": np.rint(ripples).astype(np.uint8)}
    portrait = Path(matplotlib.get_data_path(), "sample_data", "grace_hopper.jpg")
    if portrait.exists():  # some distributions leave the sample data out
        with Image.open(portrait) as file:
            found["Grace Hopper"] = np.asarray(file.convert("L"))
    return found
