"""Shapes and settings that can fall off the tuned path, on `cpu`."""

from functools import partial
from itertools import product

import numpy as np
from common import alternating, main, photo, row, table, timed, with_noise

import gpu_tvden as tv

denoise = partial(tv.denoise, backend="cpu", batch_axis=())


def scene(shape, dtype=np.float32):
    """A photograph along the two longest axes, which drifts along the others."""
    places = np.indices(shape, sparse=True)
    *others, down, across = [0, *(places[axis] for axis in np.argsort(shape, kind="stable"))]
    return with_noise(photo()[(down + 150) % 512, (across + sum(others)) % 512], dtype=dtype)


def ratios():
    flat, signal = scene((200, 300, 3)), np.float32(10 * scene((60_000,)))
    movie, volume = scene((8, 16, 64, 64)), scene((128, 64, 64))
    pairs = {
        "(200, 300, 3) as a volume / its transpose": ((flat, 0.1), (flat.T.copy(), 0.1)),
        "60,000 samples: weight 200 / weight 1": ((signal, 200.0), (signal, 1.0)),
        "Four spatial axes / three": ((movie, 0.1), (volume, 0.1)),
    }
    table("Ratios within one run", "Comparison", "First, ms", "Second, ms", "Ratio")
    for name, calls in pairs.items():
        first, second = alternating(*(partial(denoise, *call) for call in calls), seconds=2)
        row(name, 1e3 * first, 1e3 * second, first / second)
    try:
        from prox_tv import tv1_1d
    except ImportError:
        pass
    else:
        ours, peer = alternating(
            partial(denoise, signal, 200.0), partial(tv1_1d, np.float64(signal), 200), seconds=2
        )
        row("60,000 samples, weight 200 / prox_tv", 1e3 * ours, 1e3 * peer, ours / peer)
    calls = [partial(tv.solve, scene((256, 256)), tv.TV(0.1, spacing=s)) for s in ((1, 0.01), None)]
    steps, (first, second) = [call().iterations for call in calls], alternating(*calls, seconds=2)
    row("256²: `spacing=(1, 0.01)` / none", 1e3 * first, 1e3 * second, first / second)
    print(f"\nAt 256², `spacing=(1, 0.01)` takes {steps[0]} steps, and no spacing {steps[1]}.")


def cells():
    """Each has about 65,536 values."""
    shapes = (65536,), (256, 256), (4096, 16), (16, 4096), (32768, 2), (40, 40, 40), (180, 180, 2)
    for shape, weight in product(
        (*shapes, (2, 180, 180), (16, 16, 16, 16)), (0.01, 0.1, 1.0, 10.0)
    ):
        if len(shape) < 4 or weight <= 0.1:
            yield f"{shape}, weight {weight}", scene(shape), weight, {}
    square = scene((256, 256))
    yield "float64", np.float64(square), 0.1, {}
    yield "uint8", np.uint8(255 * square.clip(0, 1)), 25.0, {}
    yield "complex", np.complex64(square[:128] + 1j * square[128:]), 0.1, {}
    yield "Fortran order", np.asfortranarray(square), 0.1, {}
    for channels, axes in product((2, 3, 8, 40, 200), (1, 2)):
        side = round((65536 / channels) ** (1 / axes))
        f, weight = scene((side,) * axes + (channels,)), 0.1 * channels**0.5
        yield f"{f.shape}, channels last", f, weight, {"channel_axis": -1}
    yield "bounds", square, 0.1, {"bounds": (0, 1)}
    yield "weight_map", square, 0.1, {"weight_map": np.linspace(0.5, 1.5, 256)}
    yield "missing", np.where(square > 0.9, np.nan, square), 0.1, {"missing": "keep"}
    yield "absolute", square, 0.8, {"loss": "absolute"}
    yield "poisson", np.rint(30 * square.clip(0)), 0.25, {"loss": "poisson"}


def sweep():
    found = {
        name: timed(partial(denoise, f, weight, **options), 0.2)[1] / f.size
        for name, f, weight, options in cells()
    }
    usual = found["(256, 256), weight 0.1"]
    table(f"The ten worst of {len(found)} cells", "Cell", "ns a value", "Times 256² at weight 0.1")
    for name in sorted(found, key=found.get, reverse=True)[:10]:
        row(name, 1e9 * found[name], found[name] / usual)


if __name__ == "__main__":
    main(ratios, sweep)
