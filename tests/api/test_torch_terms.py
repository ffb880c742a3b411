"""Gradients with a weight map, bounds and a learnt spacing, against finite differences."""

import numpy as np
import pytest
import torch
from support import noisy

import gpu_tvden as tv
from gpu_tvden.torch import TVDenoise, denoise

RNG = np.random.default_rng


def inputs(shape, seed=0):
    """For (N, C, *space)."""
    rng = RNG(seed)
    return {
        "image": noisy(*shape).astype(float),
        "weight": rng.uniform(0.05, 0.1, shape[0]),
        "weight_map": rng.uniform(0.3, 2, (shape[0], *shape[2:])),
        "spacing": rng.uniform(0.7, 1.5, len(shape) - 2),
    }


def assert_gradients(values, backend, **options):
    axes = {"batch_axis": 0, "channel_axis": 1}
    target = RNG(1).normal(size=values["image"].shape)
    tensors = {name: torch.tensor(x, requires_grad=True) for name, x in values.items()}
    result = denoise(**tensors, **axes, **options, tol=2e-5, backend=backend)
    (result * torch.tensor(target)).sum().backward()

    def loss(name, moved):
        given = values | {name: moved}
        return np.vdot(tv.denoise(given.pop("image"), **given, **axes, **options, tol=1e-6), target)

    for name, value in values.items():
        step = 2e-4 * np.abs(value).mean() * RNG(2).normal(size=value.shape)
        wanted = (loss(name, value + step) - loss(name, value - step)) / 2
        found = tensors[name].grad.numpy()
        scale = np.linalg.norm(found) * np.sqrt(np.mean(step**2))
        assert abs(np.vdot(found, step) - wanted) < 0.03 * scale, name


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("bounds", [None, (0.2, 0.6)])
@pytest.mark.parametrize("shape", [(2, 1, 9, 10), (1, 2, 30, 3), (1, 1, 4, 5, 6), (2, 1, 20)])
def test_gradients_match_finite_differences(shape, bounds, isotropic):
    assert_gradients(inputs(shape), "auto", bounds=bounds, isotropic=isotropic)


@pytest.mark.slow_cases("cuda")
def test_gradients_on_every_back_end(backend):
    assert_gradients(inputs((1, 1, 6, 7)), backend, bounds=(0.2, None))


def test_a_spacing_alone_gets_its_gradient():
    values = inputs((2, 1, 9, 10))
    del values["weight_map"]
    assert_gradients(values, "auto")


def test_one_spacing_acts_as_the_inverse_of_the_weight():
    spacing, weight = (torch.tensor(x, requires_grad=True) for x in (2.0, 0.2))
    denoise(torch.tensor(noisy(12, 13)), weight, spacing=spacing).square().sum().backward()
    assert (spacing.grad * spacing).item() == pytest.approx(
        -(weight.grad * weight).item(), rel=1e-3
    )


def test_a_map_broadcasts_and_may_have_zeros():
    image = torch.tensor(noisy(2, 3, 9, 10))
    weight_map = torch.linspace(0, 2, 10).reshape(1, 1, 1, 10).requires_grad_()
    result = denoise(image, 0.1, weight_map=weight_map)
    options = {"batch_axis": 0, "channel_axis": 1, "weight_map": np.linspace(0, 2, 10)}
    np.testing.assert_allclose(result.detach(), tv.denoise(image, 0.1, **options), atol=3e-3)
    result.square().sum().backward()
    assert weight_map.grad.shape == weight_map.shape and weight_map.grad.isfinite().all()


def test_without_gradients_it_is_the_plain_call():
    f, options = noisy(40, 41), {"weight_map": np.linspace(1, 2, 41), "bounds": (0.3, None)}
    assert np.array_equal(denoise(torch.tensor(f), 0.1, **options), tv.denoise(f, 0.1, **options))
    chosen = denoise(torch.tensor(f), **options)
    np.testing.assert_allclose(chosen, tv.denoise(f, **options), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weight_map": torch.ones(5)}, ValueError, "weight_map has shape"),
        ({"weight_map": -torch.ones(9)}, ValueError, "negative"),
        ({"bounds": (torch.tensor(0.0, requires_grad=True), 1)}, TypeError, "requires a gradient"),
        ({"spacing": (float("inf"), 1)}, ValueError, "above 0"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        denoise(torch.rand(8, 9), 0.1, **options)


@pytest.mark.parametrize("shape", [(2,), (2, 1, 1, 1)])
def test_the_layer_takes_a_noise_level(shape):
    image, layer = torch.tensor(noisy(2, 3, 9, 10)), TVDenoise(0.08, tol=1e-3)
    sigma = torch.tensor([0.05, 0.2]).reshape(shape).requires_grad_()
    result = layer(image, sigma)
    wanted = tv.denoise(image, [0.04, 0.16], batch_axis=0, channel_axis=1, tol=1e-3)
    np.testing.assert_allclose(result.detach(), wanted, atol=1e-3)
    result.square().sum().backward()
    assert (sigma.grad * sigma).sum().item() == pytest.approx(layer.log_weight.grad.item(), 1e-4)
    torch.testing.assert_close(layer(image, 0.1), layer(image))


def test_proximal_keeps_a_tensor_a_tensor():
    f, prox = torch.tensor(noisy(12, 13)), tv.Proximal()
    wanted = torch.tensor(tv.Proximal()(f.numpy(), 0.1))
    assert torch.equal(prox(f, 0.1), wanted) and isinstance(prox.result.image, torch.Tensor)
    assert tv.Proximal()(f, 0.1, out=f) is f and torch.equal(f, wanted)
    with pytest.raises(TypeError, match="requires a gradient"):
        prox(f.requires_grad_(), 0.1)
