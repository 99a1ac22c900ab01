"""Draws the README's picture: a photograph beside its look-alike. It needs scikit-image, whose samples are CC0."""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from PIL import Image

import jaxfields as jf
from benchmarks.harness import IMAGES
from benchmarks.scores import scores

SIDE, MARGIN, TITLE = 256, 8, 22  # in the data's pixels
DOTS = 1.5  # for each of them


def main(name: str = "gravel") -> None:
    data = getattr(skimage.data, name)()[:SIDE, :SIDE]
    twin = np.asarray(jf.look_alike(jax.random.key(0), data, match="texture"))
    print(scores(data, [twin]))
    width, height = 2 * SIDE + MARGIN, SIDE + TITLE
    figure = plt.figure(figsize=(DOTS * width / 100, DOTS * height / 100), dpi=100)
    for left, image, title in ((0, data, f"Photograph of {name}"), (SIDE + MARGIN, twin, "Its look-alike, from noise")):
        ax = figure.add_axes((left / width, 0, SIDE / width, SIDE / height))
        ax.imshow(image, cmap="gray", vmin=data.min(), vmax=data.max(), interpolation="lanczos")
        ax.set_title(title)
        ax.set_axis_off()
    figure.canvas.draw()
    # 32 greys look much like 256, and keep the file small.
    picture = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("L").quantize(32)
    picture.save(IMAGES / "look-alike.png", optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
