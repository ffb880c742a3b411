"""Ordinary pictures whose fine detail a denoiser could take for noise. None is in its training.

Each takes a random generator and the size of its detail, from 1 to 3.
"""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy import ndimage, signal
from skimage import color, data, filters, morphology, transform

SIDE = 144


def _drawn(draw):
    """In colour, from a function of Matplotlib's axes."""
    figure = Figure(figsize=(1, 1), dpi=SIDE)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(0, 1))
    axes.set_axis_off()
    draw(axes)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.float64(canvas.buffer_rgba())[..., :3]


def _smooth(rng, width, shape=(SIDE, SIDE)):
    field = ndimage.gaussian_filter(rng.normal(size=shape), width)
    return field / field.std()


def _window(rng, picture):
    top, left = (rng.integers(n - SIDE) for n in picture.shape[:2])
    return np.float64(picture[top : top + SIDE, left : left + SIDE])


def table_of_numbers(rng, size):
    lines = (" ".join(map(str, rng.integers(0, 9999, 12))) for _ in range(22))
    style = {"size": 2 + 2 * size, "family": "serif", "va": "top"}
    return _drawn(lambda axes: axes.text(0, 1, "\n".join(lines), **style)).mean(axis=-1)


def scatter_plot(rng, size):
    x, y, shade = rng.random((3, 900 // size**2))
    return _drawn(lambda axes: axes.scatter(x, y, 2 * size**2, shade, linewidths=0))


def contour_map(rng, size):
    along, heights = np.linspace(0, 1, SIDE), _smooth(rng, 8 * size)
    style = {"colors": "k", "linewidths": 0.5, "linestyles": "-"}
    return _drawn(lambda axes: axes.contour(along, along, heights, 20, **style)).mean(axis=-1)


def mesh(rng, size):
    x, y = rng.uniform(-0.1, 1.1, (2, 500 // size**2))
    return _drawn(lambda axes: axes.triplot(x, y, "k-", linewidth=0.4)).mean(axis=-1)


def maze(rng, size):
    walls = np.zeros((SIDE // size,) * 2)
    walls[::2, ::2] = 1
    walls[::2, 1::2], walls[1::2, ::2] = rng.random((2, *walls[::2, ::2].shape)) < 0.45
    return np.kron(walls, np.ones((size, size)))


def automaton(rng, size):
    """Wolfram's rules 30, 90 and 110."""
    rule, rows = (30, 90, 110)[size - 1], [1 * (rng.random(SIDE) < 0.02)]
    for _ in range(SIDE - 1):
        rows.append(rule >> (4 * np.roll(rows[-1], 1) + 2 * rows[-1] + np.roll(rows[-1], -1)) & 1)
    return np.float64(rows)


def fractal(rng, size):
    along = np.linspace(-0.4, 0.4, SIDE) * size + rng.uniform(-0.2, 0.2)
    z, steps = along[:, None] * 1j + along, np.zeros((SIDE, SIDE))
    for _ in range(40):
        steps += abs(z) < 2
        z = np.where(abs(z) < 2, z * z - 0.74 + 0.24j, z)
    return steps


def dithered(rng, size):
    bayer = np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]]) / 16
    screen = np.tile(bayer.repeat(size, 0).repeat(size, 1), (SIDE, SIDE))[:SIDE, :SIDE]
    return 1.0 * (_window(rng, data.camera()[::2, ::2]) / 255 > screen)


def skeleton(rng, size):
    return 1.0 * morphology.skeletonize(_smooth(rng, 1 + size) > -0.2)


def gradient_image(rng, size):
    return filters.sobel(_window(rng, transform.rescale(data.camera(), 0.15 + 0.15 * size)))


def sinogram(rng, size):
    places = np.indices((SIDE, SIDE)) - SIDE / 2
    beads = (rng.random((SIDE, SIDE)) < 0.004 / size) * (np.hypot(*places) < 0.4 * SIDE)
    return transform.radon(ndimage.gaussian_filter(1.0 * beads, 0.6 * size), np.arange(180.0))


def diffraction(rng, size):
    crystal = np.tile(rng.random((4 + 3 * size,) * 2), (3, 3))
    return np.fft.fftshift(abs(np.fft.fft2(crystal - crystal.mean(), (SIDE, SIDE))))


def seismic_section(rng, size):
    layers = rng.laplace(size=3 * SIDE) * (rng.random(3 * SIDE) < 0.3)
    trace = ndimage.gaussian_filter1d(layers, 0.6 + 0.5 * size, order=2)
    depth = SIDE + np.arange(SIDE)[:, None] + 6 * _smooth(rng, 25) + 5 * (np.arange(SIDE) > 80)
    return ndimage.map_coordinates(trace, [depth])


def spectrogram(rng, size):
    time = np.arange(SIDE * 64) / 64 / SIDE
    phase = np.cumsum(0.06 * size * (1 + 0.2 * np.sin(rng.uniform(5, 30) * time)))
    voice = sum(np.sin(k * phase) / k**0.5 for k in range(1, 40 // size))
    return signal.spectrogram(voice, 1, "hann", 256, 192, mode="magnitude")[2]


def stained_tissue(rng, size):
    picture = transform.rescale(data.immunohistochemistry(), 0.15 + 0.15 * size, channel_axis=-1)
    return _window(rng, picture)


def label_map(rng, size):
    labels = morphology.label(_smooth(rng, size) > 0.4)
    return color.label2rgb(labels)


def heartbeat(rng, size):
    beats = np.zeros(4000)
    beats[np.cumsum(rng.integers(22 * size, 28 * size, 140 // size))] = 1
    spike = -ndimage.gaussian_filter1d(beats, 0.5 + 0.5 * size, order=2)
    return spike / spike.max() + 3 * np.roll(ndimage.gaussian_filter1d(beats, 3 * size), 9 * size)


def digital_signal(rng, size):
    bits = rng.integers(0, 2, 3000 // (2 + 2 * size)).repeat(2 + 2 * size)
    return signal.lfilter([0.6], [1, -0.4], bits)


def foam(rng, size):
    centres = rng.random((36, 40, 44)) < 0.004 / size
    return np.tanh(abs(ndimage.distance_transform_edt(~centres) - 2 - size))


def gyroid(rng, size):
    x, y, z = np.indices((32, 36, 40)) * rng.uniform(0.9, 1.1) / size
    return np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)


def short_movie(rng, size):
    page = table_of_numbers(rng, size)[:80]
    return np.array([page[:, 3 * frame : 3 * frame + 90] for frame in range(4)])


IN_COLOUR = scatter_plot, stained_tissue, label_map
SCENES = (
    *(table_of_numbers, contour_map, mesh, maze, automaton, fractal, dithered, skeleton),
    *(gradient_image, sinogram, diffraction, seismic_section, spectrogram, *IN_COLOUR),
    *(heartbeat, digital_signal, foam, gyroid, short_movie),
)
#: The noise, over the scene's standard deviation.
LEVELS = 0, 0.03, 0.1, 0.3


def examples(scene, seed=0):
    """Yield the noisy image, the clean one, and the keywords that name its axes."""
    rng, axes = np.random.default_rng(seed), {"channel_axis": -1} if scene in IN_COLOUR else {}
    for size in 1, 2, 3:
        clean = scene(rng, size)
        for level in LEVELS:
            yield np.float32(rng.normal(clean, level * clean.std())), clean, axes


def harm(result, noisy, clean):
    """The error over that which would show: 1 dB more than the noise, and 3% of the contrast."""
    error = np.sqrt(np.mean(np.square(result - clean)))
    return error / (1.12 * np.std(noisy - clean) + 0.03 * clean.std())
