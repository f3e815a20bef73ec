"""Redraw the result figures of Leshem and van der Veen, and print each measurement beside its prediction.

python workflows/paper/figures.py [-o docs/figures]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from distimg.core.geometry import lmn_from
from distimg.core.options import ImageOptions, Resources
from distimg.core.text.units import ARCSEC
from distimg.equation.solution import Solution
from distimg.kernels.detection import Matrices, find_rfi
from distimg.kernels.matrices import pack
from distimg.kernels.steering import steering
from distimg.pipeline.cluster.connect import connect
from distimg.pipeline.imaging.products import load_bands, make_products, prepare
from distimg.simulate import Scene, simulate
from distimg.simulate.scenes import four_sources
from distimg.solvers.images import psf_image

FIELD = {"size": 128, "scale": "2arcsec"}


def show(what, measured, predicted):
    print(f"{what:<58}{measured:>10}{predicted:>12}")


def image(runtime, scene, **options):
    return make_products(simulate(scene), ImageOptions.parse(FIELD | options), runtime)


def draw(path, grid, images, unit, marks=()):
    """Images side by side, by title. `marks` are (l, m, style) to plot on each."""
    figure = Figure(figsize=(4.2 * len(images), 3.7), layout="constrained")
    l, m = np.divide(grid.to_lm(*2 * [np.array([-0.5, grid.size - 0.5])]), ARCSEC)
    for axes, (title, values) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        figure.colorbar(
            axes.imshow(values, "magma", origin="lower", extent=(*l, *m)), label=unit, shrink=0.85
        )
        axes.set(title=title, xlabel="East (arcsec)", ylabel="North (arcsec)")
        for east, north, style in marks:
            axes.plot(east / ARCSEC, north / ARCSEC, style, color="deepskyblue", fillstyle="none")
    figure.savefig(path, dpi=80)


def directions(products, sources):
    return products.header.centre.to_lmn([s.ra for s in sources], [s.dec for s in sources])[:, :2].T


def residual_interference(folder):
    antennas, samples, draws = 8, 100, 4000
    inputs, outputs = np.arange(-25, 31, 5), []
    for seed, inr in enumerate(inputs):
        scene = {"array": {"antennas": antennas}, "epochs": draws, "samples": samples, "seed": seed}
        observation = simulate(Scene.parse(scene | {"interferers": [{"inr": float(inr)}]}))
        matrices = observation.covariances()[:, 0, 0]
        weight = np.broadcast_to(1 - np.eye(antennas, dtype="f4"), matrices.shape)
        power = np.einsum("nii->ni", matrices).real
        evidence = Matrices(pack(matrices), pack(weight), power, np.full(draws, samples))
        factor = find_rfi(evidence, 1).signatures
        true = np.array([observation.truth.signatures(epoch, 0) for epoch in range(draws)])
        left = true - factor @ np.linalg.pinv(factor) @ true
        outputs.append(10 * np.log10(np.sum(np.abs(left) ** 2) / draws / (antennas - 1)))

    def law(inr):
        return 10 * np.log10((1 + 1 / (antennas * 10 ** (inr / 10))) / samples)

    for inr, output in zip(inputs, outputs, strict=True):
        if inr in (-25, -5, 0, 10, 20, 30):
            show(f"Interference left of {inr} dB, in dB", f"{output:.2f}", f"{min(law(inr), inr):.2f}")
    figure, smooth = Figure(figsize=(5.5, 3.7), layout="constrained"), np.linspace(-25, 30, 200)
    axes = figure.subplots()
    axes.plot(smooth, law(smooth), label="(1 + 1 / (p INR)) / N")
    axes.plot(smooth, smooth, ":", label="no filter")
    axes.plot(inputs, outputs, "ko", label="measured")
    axes.set(xlabel="INR before the filter (dB)", ylabel="INR after it (dB)", ylim=(-27, -8))
    axes.legend()
    figure.savefig(folder / "residual-interference.png", dpi=80)


def beams(runtime, folder):
    observation = simulate(four_sources(samples=10**6).changed(sources=[]))
    options, header = ImageOptions.parse(FIELD | {"rank": 1}), observation.header
    (data,) = load_bands(*prepare(observation, options, runtime)[:2], options, runtime)
    at, _ = data.search(Solution())
    signatures = np.array([observation.truth.signatures(k, 0)[:, 0] for k in range(len(header.times))])
    unit = signatures / np.linalg.norm(signatures, axis=1, keepdims=True)
    images = {"Without a filter": psf_image(data, at)}
    for east, north in ((0, 0), (40, 30)):
        where = (east * ARCSEC, north * ARCSEC)
        beam = images[f"Filtered, source at ({east}″, {north}″)"] = psf_image(data, at, where)
        vectors = steering(header.uvw, header.frequencies, lmn_from(*where)[None])[:, 0, :, 0]
        kept = 1 - np.abs(np.vecdot(unit, vectors)) ** 2 / unit.shape[1]
        show(
            f"Peak of the filtered PSF at ({east}″, {north}″)",
            f"{beam.max():.3f}",
            f"{np.mean(kept**2):.3f}",
        )
    draw(folder / "beams.png", data.setup.grid, images, "response")


def minimum_variance(runtime, folder):
    flux, quiet = 10.0, four_sources(interferer=False)
    lone = quiet.changed(sources=[{"flux": flux}])
    plain = {"filter": "none", "size": 256, "scale": "0.125arcsec"}
    dirty, mvdr = (image(runtime, lone, method=method, **plain) for method in ("dirty", "mvdr"))
    header, antennas, east = mvdr.header, len(mvdr.header.antennas), mvdr.grid.axes()[0]
    vectors = steering(header.uvw, header.frequencies, lmn_from(east, 0 * east))[:, 0]
    overlap = np.abs(vectors.sum(axis=1)) ** 2
    # By the matrix inversion lemma; estimating R from N samples takes (p − 1) / N of the power.
    exact = np.mean(1 / (antennas - flux * overlap / (1 + antennas * flux)), axis=0)
    exact *= 1 - (antennas - 1) / quiet.samples
    ordinary = np.mean(overlap - antennas, axis=0)
    found = [products.planes[0].images["image"][128] for products in (dirty, mvdr)]
    show("MVDR peak of a source of 10", f"{found[1].max():.2f}", f"{exact.max():.2f}")
    for name, *rows in zip(("dirty", "MVDR"), found, (ordinary, exact), strict=True):
        widths = [np.sum(row > row.max() / 2) * mvdr.grid.scale / ARCSEC for row in rows]
        show(f"Its half-power width in the {name} image", *(f"{width:.1f}″" for width in widths))

    turns = np.radians(np.arange(-20, 220, 30))
    arc = [{"east": f"{35 * np.cos(t)}arcsec", "north": f"{35 * np.sin(t) - 10}arcsec"} for t in turns]
    scene = quiet.changed(sources=[source | {"flux": flux} for source in arc])
    runs = {
        name: image(runtime, scene, method=name.lower(), filter="none", scale="1arcsec")
        for name in ("Dirty", "MVDR")
    }
    images = {name: products.planes[0].images["image"] for name, products in runs.items()}
    true = directions(runs["MVDR"], simulate(scene).truth.sources)
    draw(folder / "mvdr.png", runs["MVDR"].grid, images, "flux / noise power", [(*true, "o")])


def four_source_images(runtime, folder):
    scene = four_sources()
    runs = {
        "Without interference": image(runtime, scene.twin(), filter="none", method="dirty"),
        "With interference": image(runtime, scene, filter="none", method="dirty"),
        "Filtered": image(runtime, scene, rank=1),
    }
    images = {name: 1e3 * products.planes[0].images["dirty"] for name, products in runs.items()}
    filtered = runs["Filtered"]
    true, found = (directions(filtered, each) for each in (simulate(scene).truth.sources, filtered.sources))
    draw(folder / "four-sources.png", filtered.grid, images, "mJy/beam", [(*true, "o"), (*found, "+")])
    show("Unfiltered peak / true flux", f"{images['With interference'].max() / 10:.1f}", "15 to 19")
    # One draw has an error of 1.5% in the mean of the four.
    draws = [image(runtime, four_sources(seed=seed), rank=1) for seed in range(20)]
    flux = np.mean([source.flux for products in draws for source in products.sources[:4]]) / 0.01
    y, x = np.rint(filtered.grid.to_pixel(*true)).astype(int)
    response = filtered.planes[0].images["response"][y, x].mean()
    show("Filtered flux / true, read with the unfiltered PSF", f"{flux * response:.3f}", "0.87")
    show("Filtered flux / true, with the space-varying PSF", f"{flux:.3f}", "1")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--output", type=Path, default=Path("paper-figures"))
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    show("", "measured", "predicted")
    residual_interference(output)
    with connect(Resources()) as connected:
        for experiment in (beams, minimum_variance, four_source_images):
            experiment(connected, output)
