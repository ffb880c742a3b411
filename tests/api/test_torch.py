"""`gpu_tvden.torch`, against closed forms, flat regions' means and finite differences."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import sparse
from support import blocks, convex_tv, differences, noisy, placed, rms, run_python, with_noise

import gpu_tvden as tv
from gpu_tvden.torch import TVDenoise, denoise, operators


def gradients(f, weight, g, function=denoise, **options):
    leaves = (
        torch.tensor(f, requires_grad=True),
        torch.tensor(np.float64(weight), requires_grad=True),
    )
    function(*leaves, **options).backward(torch.tensor(g))
    return [leaf.grad.numpy() for leaf in leaves]


def white(like):
    return with_noise(0 * like, 1.0, like.dtype, seed=5)


@pytest.mark.slow_cases("cuda-*-False", "cuda-shape[2345]*")
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(
    ("shape", "spacing"),
    [
        ((1, 12, 13), None),
        ((1, 60), (0.5,)),
        ((3, 9, 8), (2.0, 0.7)),
        ((1, 4, 5, 6), None),
        ((1, 30, 3), (1.0, 2.0)),
        ((1, 3, 3, 4, 4), None),
    ],
)
def test_gradients_match_finite_differences(backend, shape, spacing, isotropic):
    """The Jacobian is symmetric, so one difference along g gives the whole gradient."""
    f, weight, step = noisy(*shape), 0.08, 1e-5
    options, g = {"isotropic": isotropic, "spacing": spacing, "channel_axis": 0}, white(f)

    def slope(of_image, of_weight):
        ends = [
            tv.denoise(
                f + s * of_image, weight + s * of_weight, tol=1e-6, max_iter=10**6, **options
            )
            for s in (step, -step)
        ]
        return (ends[0] - ends[1]) / (2 * step)

    by_image, by_weight = gradients(f, weight, g, backend=backend, **options)
    assert rms(by_image - slope(g, 0)) < 0.02 * rms(slope(g, 0))
    assert abs(by_weight - np.vdot(g, slope(0, 1))) < 0.02 * np.linalg.norm(slope(0, 1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_anisotropic_gradient_is_the_mean_over_each_flat_region(backend, dtype):
    f = noisy(14, 15, dtype=dtype)
    exact, g = convex_tv(f[None], 0.1, isotropic=False).ravel(), white(f)
    D = sparse.vstack(differences(f.shape)).tocsr()
    flat = D[abs(D @ exact) < 1e-7]
    flat.eliminate_zeros()
    regions = sparse.csgraph.connected_components(flat.T @ flat)[1]
    means = (np.bincount(regions, g.ravel()) / np.bincount(regions))[regions]
    ours = gradients(f, 0.1, g, isotropic=False, tol=1e-4, backend=backend)[0]
    assert ours.dtype == dtype and rms(ours.ravel() - means) < 1e-3 * rms(means)


def test_each_image_of_a_batch_is_as_if_alone(backend):
    f, weights = noisy(5, 2, 9, 10, dtype=np.float32), [0.1, 0.0, 50.0, 0.3, 0.1]
    f[4], g = 0.5, white(f)
    by_image, by_weight = gradients(f, weights, g, backend=backend)
    for i, weight in enumerate(weights):
        alone = gradients(f[i], weight, g[i], backend=backend)
        assert np.array_equal(by_image[i], alone[0]) and by_weight[i] == alone[1]
    assert np.array_equal(by_image[1], g[1])
    for i in 2, 4:
        assert rms(by_image[i] - g[i].mean(axis=(1, 2), keepdims=True)) < 1e-3
        assert by_weight[i] == 0


def test_the_weights_gradient_at_zero():
    assert gradients(np.array([0.0, 1, 3]), 0.0, np.array([1.0, 5, 3]))[1] == pytest.approx(-2)


def test_complex_values_are_two_channels():
    f = noisy(2, 9, 10)
    g = white(f)
    joined = gradients(f[0] + 1j * f[1], 0.1, g[0] + 1j * g[1])
    apart = gradients(f, 0.1, g)
    assert np.array_equal([joined[0].real, joined[0].imag], apart[0]) and joined[1] == apart[1]


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_gradients_of_any_size(backend, size):
    f = noisy(10, 11, dtype=np.float32)
    usual, scaled = (gradients(f, 0.1, s * white(f), backend=backend) for s in (1, size))
    assert rms(scaled[0] / size - usual[0]) < 1e-3
    assert scaled[1] / size == pytest.approx(usual[1], rel=1e-2)


def test_an_overflowed_gradient_reaches_the_loss_scaler(backend):
    f = noisy(2, 1, 10, 11)
    g = white(f)
    g[0, 0, 3, 3] = np.inf
    for gradient in gradients(f, [0.1, 0.1], g, backend=backend):
        assert not np.isfinite(gradient[0]).all() and np.isfinite(gradient[1]).all()


@pytest.mark.parametrize(
    ("shape", "given", "meant"),
    [
        ((9, 10), {}, {}),
        ((2, 9, 10), {}, {"channel_axis": 0}),
        ((2, 9, 10), {"batch_axis": ()}, {}),
        ((2, 3, 9, 10), {}, {"batch_axis": 0, "channel_axis": 1}),
        ((2, 9, 10, 3), {"channel_axis": -1}, {"batch_axis": 0, "channel_axis": -1}),
        ((2, 3, 9, 10), {"batch_axis": (0, 1)}, {"batch_axis": (0, 1)}),
        (
            (2, 1, 4, 5, 6),
            {"spacing": np.float32(2)},
            {"batch_axis": 0, "channel_axis": 1, "spacing": 2},
        ),
        ((0, 1, 5, 6), {}, {"batch_axis": 0, "channel_axis": 1}),
    ],
)
def test_the_result_is_the_plain_calls(shape, given, meant):
    f = with_noise(np.zeros(shape), dtype=np.float32)
    expected = tv.denoise(f, 0.1, **meant)
    assert np.array_equal(denoise(torch.tensor(f), 0.1, **given), expected)
    image = torch.tensor(f, requires_grad=True)
    tracked = denoise(image, 0.1, tol=0.01, **given)
    tracked.sum().backward()
    assert np.array_equal(tracked.detach(), expected)
    assert torch.equal(image.grad, torch.ones(shape))


def test_an_automatic_weight_and_integers():
    f = np.uint8(200 * noisy(2, 1, 40, 40).clip(0, 1))
    assert np.array_equal(denoise(torch.tensor(f)), tv.denoise(f, batch_axis=0, channel_axis=1))
    with pytest.warns(UserWarning, match="less than one level"):
        denoise(torch.tensor(f), 0.1)


def test_weights_broadcast_over_the_batch():
    f, weights = (
        torch.tensor(noisy(2, 3, 8, 9)),
        torch.tensor([0.05, 0.1, 0.2], dtype=torch.float64),
    )
    expected = tv.denoise(f, weights.numpy(), batch_axis=(0, 1))
    for shape in (3,), (1, 3), (1, 3, 1, 1):
        assert np.array_equal(denoise(f, weights.reshape(shape), batch_axis=(0, 1)), expected)
    with pytest.raises(
        ValueError, match=r"weight has shape \(3,\), but the batch has shape \(2,\)"
    ):
        denoise(f, weights)


def test_bad_input_is_named():
    f = torch.tensor(noisy(8, 9), requires_grad=True)
    with pytest.raises(ValueError, match=r"NaN or infinite value, the first at index \(2, 3\)"):
        denoise(f.index_put((torch.tensor(2), torch.tensor(3)), f.new_tensor(np.nan)), 0.1)
    with pytest.raises(ValueError, match="weight"):
        denoise(f, -0.1)
    with pytest.raises(TypeError, match="weight"):
        denoise(f, None)
    with pytest.raises(TypeError, match="must be a tensor"):
        denoise(noisy(8, 9), 0.1)
    with pytest.raises(TypeError, match="no option 'isotropy'"):
        TVDenoise(isotropy=False)
    with pytest.warns(tv.ConvergenceWarning):
        denoise(f, 0.1, max_iter=2)
    first = torch.autograd.grad(denoise(f, 0.1).square().sum(), f, create_graph=True)[0]
    with pytest.raises(NotImplementedError, match="no second derivative"):
        first.sum().backward()


def test_what_is_stored_does_not_grow_with_the_steps():
    f = torch.tensor(noisy(20, 20), requires_grad=True)
    for tol in 1e-2, 1e-4:
        stored = denoise(f, 0.1, tol=tol).grad_fn.saved_tensors
        assert sum(each.numel() for each in stored) == 2 * f.numel() + 1
    with torch.no_grad():
        assert denoise(f, 0.1).grad_fn is None


def test_a_tensor_is_not_copied_on_its_way_in_or_out(monkeypatch):
    from gpu_tvden.backends.cpu import _Bregman

    seen, start, finish = [], _Bregman.__init__, _Bregman.finish
    monkeypatch.setattr(_Bregman, "__init__", lambda *a: seen.append(a[3]) or start(*a))
    monkeypatch.setattr(_Bregman, "finish", lambda *a: seen.append(finish(*a)) or seen[-1])
    for requires_grad in False, True:
        f = torch.tensor(noisy(1, 2, 9, 10), requires_grad=requires_grad)
        u = denoise(f, 0.1)
        assert [f.data_ptr(), u.data_ptr()] == [array.ctypes.data for array in seen[-2:]]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_under_autocast(dtype):
    torch.manual_seed(0)
    convolve, layer = torch.nn.Conv2d(1, 2, 3), TVDenoise(0.05)
    f, found = torch.tensor(noisy(2, 1, 14, 14, dtype=np.float32)), []
    for enabled in False, True:
        with torch.autocast("cpu", dtype, enabled):
            u = layer(convolve(f))
        loss = u.float().square().sum()
        found.append(torch.autograd.grad(loss, [convolve.weight, layer.log_weight]))
    assert u.dtype == dtype
    torch.testing.assert_close(found[1], found[0], rtol=0.05, atol=0)


@pytest.mark.parametrize("isotropic", [True, False])
def test_a_learned_weight_is_as_good_as_a_grid_search(isotropic):
    clean = np.stack([blocks(32, 32), blocks(32, 32).T ** 2])[:, None]
    f, layer = with_noise(clean), TVDenoise(0.02, isotropic=isotropic)
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.4)
    for _ in range(30):
        optimiser.zero_grad()
        (layer(torch.tensor(f)) - torch.tensor(clean)).square().mean().log().backward()
        optimiser.step()

    def error(weight):
        return rms(tv.denoise(f, weight, isotropic=isotropic, batch_axis=0) - clean)

    best = min(map(error, np.geomspace(0.03, 0.5, 60)))
    assert 20 * np.log10(error(layer.weight.item()) / best) < 0.05


@pytest.mark.parametrize("shape", [(2, 3, 8, 9), (2, 1, 1, 30), (2, 1, 30, 3)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_the_operator_keeps_pytorchs_rules(shape, dtype):
    f = torch.tensor(noisy(*shape)).to(dtype).to(memory_format=torch.channels_last)
    weight = torch.tensor([0.1, 0.2], dtype=torch.float64)
    settings = True, None, 1, [0], None, None, "auto"
    for tracks in True, False:
        leaves = [x.clone().requires_grad_(tracks) for x in (f, weight)]
        torch.library.opcheck(operators.forward, (*leaves, tracks, *settings))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.release)]
)
def test_it_compiles_to_one_graph(compiler):
    def block(image, weight):
        return denoise(denoise(2 * image, weight, spacing=(1, 2)), 0.01) + 1

    torch.compiler.reset()
    compiled = torch.compile(block, fullgraph=True, backend=compiler)
    for f in noisy(2, 3, 8, 9), noisy(3, 3, 10, 7):
        ours, plain = (gradients(f, 0.1, white(f), each) for each in (compiled, block))
        assert all(map(np.allclose, ours, plain))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_data_loader_workers(start):
    run_python(f"""
import functools, torch
from gpu_tvden.torch import denoise
images = list(torch.rand(4, 1, 200, 200))
expected = torch.stack([denoise(image, 0.1) for image in images])
loader = torch.utils.data.DataLoader(
    images, None, num_workers=2, multiprocessing_context="{start}",
    collate_fn=functools.partial(denoise, weight=0.1),
)
assert torch.equal(torch.stack(list(loader)), expected)
""")


def test_both_passes_stay_on_the_device_and_on_the_callers_stream(emulated, allocator):
    """This PyTorch has no CUDA, so CuPy arrays and a CuPy stream stand in for its own."""
    import cupy

    from gpu_tvden.api.call import Options
    from gpu_tvden.api.differentiable import Pass

    f, stream = noisy(40, 40, dtype=np.float32), allocator.stream
    image, g = placed(f, "cuda"), placed(white(f), "cuda")
    model, options = tv.TV(0.1), Options(backend="cuda", tol=0.01)
    Pass(image, model, options)  # the check before first use downloads too
    emulated.reset()
    with allocator.entered():
        assert cupy.cuda.get_current_stream().ptr == stream.ptr
        edges = Pass(image, model, options).forward().edges
        gradient = Pass(g, model, options).backward(edges)[0]
        assert emulated.counts["download bytes"] + emulated.counts["upload bytes"] < f.nbytes
        assert rms(gradient.get() - gradients(f, 0.1, white(f), tol=0.01)[0]) < 0.01


@pytest.fixture
def allocator(emulated, monkeypatch):
    """A stand-in for PyTorch's: tensors over device memory, which here is on the host."""
    import cupy

    from gpu_tvden.torch import bridge

    made, stream = SimpleNamespace(storages=[], most=1 << 30), cupy.cuda.Stream(non_blocking=True)

    def allocated(size, device):
        if size > made.most:
            raise torch.cuda.OutOfMemoryError
        address = cupy.cuda.runtime.malloc(max(size, 1))
        tensor = torch.from_numpy(emulated.memory.view(address, (size,), np.uint8))
        made.storages.append(tensor.untyped_storage())
        return tensor

    foreign = SimpleNamespace(cuda_stream=stream.ptr, __cuda_stream__=lambda: (0, stream.ptr))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: foreign)
    monkeypatch.setattr(bridge, "_allocated", allocated)
    monkeypatch.setattr(bridge, "_cached_bytes", lambda device: 0)
    made.stream = stream
    made.entered = lambda: bridge.on_stream_of(
        SimpleNamespace(is_cuda=True, device=SimpleNamespace(index=0))
    )
    yield made
    emulated.streams.finish_all()
    for storage in made.storages:
        if storage.nbytes():
            cupy.cuda.runtime.free(storage.data_ptr())


@pytest.mark.parametrize("weight", [0.1, "auto"])
@pytest.mark.parametrize("channel_axis", [1, -1])
def test_pytorch_owns_the_result_and_the_working_memory(emulated, allocator, weight, channel_axis):
    from gpu_tvden.torch.bridge import as_tensor

    f = np.moveaxis(noisy(4, 2, 40, 40, dtype=np.float32), 1, channel_axis).copy()
    image, options = placed(f, "cuda"), {"batch_axis": 0, "channel_axis": channel_axis}
    expected = tv.denoise(f, weight, backend="cuda", **options)
    with emulated.pooled() as pool, allocator.entered():
        first = as_tensor(tv.denoise(image, weight, backend="cuda", **options))
        tv.denoise(image[::-1], weight, backend="cuda", **options)  # as a prefetcher would
        allocator.stream.synchronize()
        assert pool.total_bytes() == 0
    assert any(first.untyped_storage() is storage for storage in allocator.storages)
    assert np.array_equal(first, expected)


def test_a_batch_is_halved_when_pytorch_runs_out_of_memory(allocator):
    f = noisy(8, 40, 40, dtype=np.float32)
    image, expected = placed(f, "cuda"), tv.denoise(f, 0.1, batch_axis=0, backend="cuda")
    allocator.most = f.nbytes  # the dual variable of the whole batch needs twice that
    with allocator.entered():
        assert np.array_equal(tv.denoise(image, 0.1, batch_axis=0, backend="cuda").get(), expected)
