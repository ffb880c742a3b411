"""The time from a move of `explore`'s slider to its new pictures, over that of a solve."""

import itertools

from common import alternating, photo, with_noise

import gpu_tvden as tv

if __name__ == "__main__":
    image = with_noise(photo(size=1024))
    view = image[384:640, 384:640].copy()
    slider = tv.explore(image).children[0].children[1]
    weights = [slider.value, 1.02 * slider.value]
    moves = itertools.cycle(weights[::-1])
    redraw, solve = alternating(
        lambda: setattr(slider, "value", next(moves)), lambda: tv.denoise(view, weights[0])
    )
    print(f"{1e3 * redraw:.1f} ms, which is {redraw / solve:.1f} solves of the view")
