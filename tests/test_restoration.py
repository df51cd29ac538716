"""Restoring images with impulse noise."""

import csv
import itertools
import os
import shutil
import struct
import subprocess
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_array_equal
from PIL import Image

from jaxcg.studies.restoration import images, impulse
from jaxcg.studies.running import runner

RAMP = np.add.outer(5 * np.arange(16), 6 * np.arange(20)).astype(np.uint8) + 30


def filtered_pixel_by_pixel(noisy):
    padded, result = np.pad(noisy, 19, "symmetric"), noisy.copy()
    for i, j in np.argwhere((noisy == 0) | (noisy == 255)):
        for reach in range(1, 20):
            window = padded[i + 19 - reach : i + 20 + reach, j + 19 - reach : j + 20 + reach]
            result[i, j] = np.median(window)
            if window.min() < result[i, j] < window.max():
                break
    return result


@pytest.mark.parametrize("image", [RAMP, np.where(RAMP > 120, 255, 0).astype(np.uint8)])
@pytest.mark.parametrize("share", [0.1, 0.9])
def test_the_filter_follows_its_definition(image, share):
    noisy = impulse.with_noise(image, share, 0)
    assert_array_equal(impulse.adaptive_median(noisy), filtered_pixel_by_pixel(noisy))


def test_the_noise_has_its_share():
    noisy = impulse.with_noise(np.full((200, 200), 99, np.uint8), 0.3, 0)
    assert [np.mean(noisy == level) for level in (0, 99, 255)] == pytest.approx([0.15, 0.7, 0.15], abs=0.01)


@pytest.mark.slow
def test_one_command_restores_as_a_peer_does(command, tmp_path):
    Image.fromarray(RAMP).save(tmp_path / "=my_$ramp.png")
    out, arguments = tmp_path / "out", ("restore", "--rule", "FR,L-BFGS-B", "--image", tmp_path / "=my_$ramp.png")
    assert command(*arguments, "--noise", "60%", "--rtol", 1e-6, "--out", out)[0] == 0
    noisy, restored = (np.asarray(Image.open(out / f"restored/1-my-ramp-60-{name}.png")) for name in ("noisy", "1-FR"))
    start = filtered_pixel_by_pixel(noisy)
    suspect, places = start != noisy, np.arange(RAMP.size).reshape(RAMP.shape)
    pairs = np.array([pair for line in [*places, *places.T] for pair in itertools.pairwise(line)])
    pairs = pairs[suspect.ravel()[pairs].any(axis=1)]

    def whole(unknowns):
        image = start.astype(float)
        image[suspect] = unknowns
        return image

    def total(unknowns):
        return np.sqrt(np.diff(whole(unknowns).ravel()[pairs]) ** 2 + 100).sum()

    peer = scipy.optimize.minimize(total, start[suspect], method="BFGS", jac="3-point", tol=1e-6)
    assert abs(restored - whole(peer.x)).max() < 0.51
    ours, rival = csv.DictReader((out / "restoration.csv").read_text().splitlines())
    assert [float(run["fun"]) for run in (ours, rival)] == pytest.approx([peer.fun] * 2, rel=1e-8)
    assert float(ours["psnr"]) == pytest.approx(10 * np.log10(255**2 / np.mean((restored - RAMP.astype(float)) ** 2)))
    assert (ours["image"], ours["n"], ours["status"]) == ("'=my_$ramp", str(suspect.sum()), "converged")

    assert "--overwrite" in command(*arguments, "--out", out)[2]
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "restoration"], cwd=out, check=True, stdin=subprocess.DEVNULL)


@pytest.mark.parametrize(
    ("name", "pixels", "said"),
    [
        ("grey.bmp", RAMP, ""),
        ("grey as colour.png", np.dstack([RAMP] * 3), ""),
        ("colour.png", np.dstack([RAMP, RAMP, RAMP + 1]), "grey"),
        ("opaque.png", np.dstack([RAMP, np.full_like(RAMP, 255)]), ""),
        ("16.png", RAMP.astype(np.uint16) * 257, "65535"),
        ("16.pgm", RAMP.astype(np.int32) * 257, "65535"),
        ("12.tif", np.rint(RAMP * (4095 / 255)).astype(np.uint16), "4095"),
        ("large.png", np.kron(RAMP, np.ones((2, 2), np.uint8)), "reduced to 20 x 16"),
    ],
)
def test_each_kind_of_image_is_read_as_8_bit_grey(tmp_path, monkeypatch, name, pixels, said):
    monkeypatch.setattr(images, "MOST_RESTORED", RAMP.size)
    Image.fromarray(pixels).save(tmp_path / name)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert_array_equal(images.read(tmp_path / name), RAMP)
    assert [said in str(each.message) for each in caught] == [True] * bool(said)


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
@pytest.mark.parametrize("scale", [np.uint8(1), np.uint16(257)])
@pytest.mark.filterwarnings("ignore:.*scaled to 8 bits")
def test_a_tiff_may_be_stored_turned(tmp_path, compression, scale):
    for orientation, stored in {3: RAMP[::-1, ::-1], 5: RAMP.T, 6: np.rot90(RAMP), 8: np.rot90(RAMP, -1)}.items():
        Image.fromarray(stored * scale).save(tmp_path / "a.tif", tiffinfo={274: orientation}, compression=compression)
        assert_array_equal(images.read(tmp_path / "a.tif"), RAMP)


def tiff(samples, photometric):
    """Pillow writes neither 16-bit colours nor every interpretation."""
    (height, width, bands), data = np.atleast_3d(samples).shape, samples.tobytes()
    tags = {256: width, 257: height, 258: 8 * samples.itemsize, 259: 1, 262: photometric, 273: 8, 277: bands}
    entries = [
        struct.pack("<HHIHxx", tag, 3, 1, value) for tag, value in (tags | {278: height, 279: len(data)}).items()
    ]
    return b"II*\0" + struct.pack("<I", 8 + len(data)) + data + struct.pack("<H", 9) + b"".join(entries) + bytes(4)


def png(colours):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    header = struct.pack(">IIBBxxx", *colours.shape[1::-1], 16, {2: 4, 3: 2, 4: 6}[colours.shape[2]])
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in colours))
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, (b"IHDR" + header, b"IDAT" + rows, b"IEND")))


@pytest.mark.parametrize("scale", [np.uint8(1), np.uint16(257)])
@pytest.mark.filterwarnings("ignore:.*scaled to 8 bits")
def test_0_may_be_white_in_a_tiff(tmp_path, scale):
    (tmp_path / "a.tif").write_bytes(tiff((255 - RAMP) * scale, photometric=0))
    assert_array_equal(images.read(tmp_path / "a.tif"), RAMP)


@pytest.mark.parametrize(
    "written",
    [
        lambda grey: png(np.dstack([grey] * 3)),
        lambda grey: png(np.dstack([grey, 0 * grey + 65535])),
        lambda grey: png(np.dstack([grey, grey, grey, 0 * grey + 65535])),
        lambda grey: tiff(np.dstack([grey] * 3), photometric=2),
        lambda grey: b"P6 20 16 65535\n" + np.dstack([grey] * 3).astype(">u2").tobytes(),
    ],
)
def test_16_bit_colours_are_read_unless_most_of_their_bits_would_be_lost(tmp_path, written):
    (tmp_path / "image").write_bytes(written(RAMP * np.uint16(257)))
    assert_array_equal(images.read(tmp_path / "image"), RAMP)
    (tmp_path / "image").write_bytes(written(RAMP * np.uint16(16)))
    with pytest.raises(ValueError, match="only part of its 16 bits"):
        images.read(tmp_path / "image")


@pytest.mark.slow
def test_an_interrupted_restoration_resumes(command, tmp_path, monkeypatch, without_plots):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(RAMP).save("a.png")
    Image.fromarray(RAMP.T).save("b.png")
    arguments, made, runs = "restore a.png b.png --rule SciPy-CG,L-BFGS-B --noise 0.3,0.6".split(), [], runner.runs

    def interrupted_once(*given):
        for run, x in runs(*given):
            made.append(run)
            if len(made) == 6:
                raise KeyboardInterrupt
            yield run, x

    def stored(folder):
        rows = csv.DictReader(Path(folder, "restoration.csv").read_text().splitlines())
        pictures = {path.name: path.read_bytes() for path in Path(folder, "restored").iterdir()}
        return [row | {"time": None} for row in rows], pictures, sorted(os.listdir(folder))

    monkeypatch.setattr(runner, "runs", interrupted_once)
    assert command(*arguments, "--out", "resumed")[0] != 0
    for other in ("--seed", 1), ("--rtol", 0.1):
        assert "--overwrite" in command(*arguments, *other, "--out", "resumed")[2]
    assert command(*arguments, "--out", "resumed")[0] == 0 and len(made) == 8 + 1
    assert command(*arguments, "--out", "whole")[0] == 0 and stored("resumed") == stored("whole")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--image float.tif", "no known range"),
        ("--image dot.png", "at least 8"),
        ("--image cut.png", "Cannot read"),
        ("--image text.png", "not an image"),
        ("--image wide.png", "limit"),
        ("--image none.png", "none.png"),
        ("--noise 50", "50%"),
        ("--noise 0.5,x", "'x'"),
    ],
)
def test_mistakes_are_refused_before_any_work(command, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(images, "MOST_READ", RAMP.size)
    for name, pixels in {"float.tif": RAMP / 255, "dot.png": RAMP[:2], "wide.png": np.tile(RAMP, 2)}.items():
        Image.fromarray(pixels).save(name)
    Image.fromarray(RAMP).save("cut.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "cut.png").read_bytes()[:50])
    (tmp_path / "text.png").write_text("text")
    code, _, error = command("restore", "--rule", "FR", *arguments.split(), "--out", "out")
    assert code == 2 and message in error and len(error.splitlines()) == 1 and not (tmp_path / "out").exists()
