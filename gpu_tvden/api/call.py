"""What all the verbs share: checking their arguments, and running the task."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_tvden.api.noise import checked_noise
from gpu_tvden.api.result import Result, result_of
from gpu_tvden.arrays import checks
from gpu_tvden.arrays.layout import Axes, Layout
from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.source import Destination, Source, is_dask
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.backends import resolve_name
from gpu_tvden.models.parameters import Parameters
from gpu_tvden.models.settings import TV, Blend, Curvature, Diffusion, Model, is_certified, knee_of
from gpu_tvden.scale.execute import backend_name, execute, open_backends, warn_if_unconverged
from gpu_tvden.scale.progress import Progress, watching
from gpu_tvden.scale.task import Task
from gpu_tvden.solvers.catalogue import Solver, check_pair
from gpu_tvden.solvers.outcome import Outcome
from gpu_tvden.weights.tuning import tune

_CERTIFIED_TOL, _RESIDUAL_TOL, _BLEND_TOL = 0.01, 1e-4, 0.04


class Options(NamedTuple):
    channel_axis: int | None
    batch_axis: Axes
    noise: Any
    noise_sigma: Any
    tol: float | None
    max_iter: int | None
    backend: str
    threads: int | None
    progress: Progress
    out: Any
    memory: float | None
    devices: int | Sequence[int] | None


def open_source(image: Any, channel_axis: int | None, batch_axis: Axes) -> Source:
    source = Source(image, channel_axis, batch_axis)
    shape = source.layout.shape
    unlabelled = channel_axis is None and batch_axis is None
    if unlabelled and shape[2:] in ((3,), (4,)) and min(shape[:2]) > 1:
        checks.warn(
            f"an image of shape {shape} is treated as a volume. If it is in colour, pass "
            "channel_axis=-1; if not, batch_axis=() silences this warning"
        )
    return source


def _check_axes(model: Model, layout: Layout) -> None:
    name, axes = type(model).__name__, len(layout.space)
    if not isinstance(model, TV | Blend) and len(layout.space_axes) < 2:
        raise ValueError(f"{name} needs 2 spatial axes, but the image has 1; use TV for signals")
    if isinstance(model, Curvature):
        if axes > 2:
            raise ValueError(
                f"Curvature takes 2-D images, but this one has {axes} spatial axes; "
                "use batch_axis to denoise it slice by slice, or channel_axis for colour"
            )
        layout.keep_axes(2)


def _spacing(model: Model, layout: Layout) -> tuple[float, ...]:
    spacing = model.spacing if isinstance(model, TV) else None
    if isinstance(spacing, tuple):
        return layout.per_axis("spacing", spacing)
    return (spacing or 1.0,) * len(layout.space)  # type: ignore[return-value]


def _psf(model: Model, layout: Layout) -> HostArray | None:
    if not isinstance(model, TV) or model.psf is None:
        return None
    psf = np.asarray(model.psf)
    if psf.ndim != len(layout.space_axes):
        raise ValueError(
            f"psf has {psf.ndim} axes, but the image has {len(layout.space_axes)} spatial axes; "
            "mark the others with channel_axis or batch_axis"
        )
    dropped = (i for i, axis in enumerate(layout.space_axes) if axis not in layout.kept_axes)
    return psf.sum(axis=tuple(dropped))


def _devices(options: Options, backend: str, source: Source) -> tuple[int, ...] | None:
    own = (source.array.device.id,) if source.on_gpu else None
    if options.devices is None:
        return own
    listed = options.devices if isinstance(options.devices, Sequence) else (options.devices,)
    devices = tuple(checks.count("devices", device, least=0) for device in listed)
    if not devices or len(set(devices)) < len(devices):
        raise ValueError(f"devices must list GPUs once each, not {options.devices!r}")
    if backend != "cuda":
        raise ValueError(f"devices needs the cuda back end, but the back end is {backend}")
    if own and devices != own:
        raise ValueError(f"the image is on GPU {own[0]} and stays there, so devices must be {own}")
    return devices


def _warn_about_units(model: Model, source: Source) -> None:
    if source.array.dtype.kind not in "iu" or not isinstance(model, TV) or model.psf is not None:
        return
    if not isinstance(model.weight, float) or model.spacing is not None or is_dask(source.array):
        return
    if 0 < model.weight < 1 and source.layout.images * source.layout.values:
        middle = tuple(slice(max(n // 2 - 64, 0), n // 2 + 64) for n in source.layout.space)
        seen = source.read(range(1), middle)
        if np.ptp(seen) > 20 * model.weight:
            checks.warn(
                f"weight is in the image's units, and {model.weight:g} is less than one level of "
                f"this {source.array.dtype} image. Unlike scikit-image, gpu_tvden does not rescale "
                "to [0, 1]: multiply such a weight by the type's range"
            )


def make_task(
    model: Model, solver: Solver | None, source: Source, options: Options, backend: str
) -> Task:
    layout = source.layout
    if not isinstance(model, Blend):
        checks.instance("model", model, TV, Curvature, Diffusion)
    _check_axes(model, layout)
    psf, knee, noise_sigma = _psf(model, layout), knee_of(model), options.noise_sigma
    if solver is not None:
        check_pair(model, solver, psf)
    if noise_sigma is not None:
        noise_sigma = layout.per_image("noise_sigma", checks.numbers("noise_sigma", noise_sigma))
    if not isinstance(options.progress, bool | None) and not callable(options.progress):
        raise TypeError(f"progress must be True or a function, not {options.progress!r}")
    tol = _CERTIFIED_TOL if is_certified(model) else _RESIDUAL_TOL
    if isinstance(model, Blend):
        tol = _BLEND_TOL
    weight: Any = model.weight
    task = Task(
        model,
        solver,
        options.channel_axis,
        options.batch_axis,
        _spacing(model, layout),
        psf,
        tol if options.tol is None else checks.number("tol", options.tol, positive=True),
        None if options.max_iter is None else checks.count("max_iter", options.max_iter),
        backend,
        None if options.threads is None else checks.count("threads", options.threads),
        None if options.memory is None else checks.number("memory", options.memory, positive=True),
        _devices(options, backend, source),
        Parameters(
            weight=None if isinstance(weight, str) else layout.per_image("weight", weight),
            knee=None if knee is None else layout.per_image("beta", knee),
            noise_sigma=noise_sigma,
        ),
        checked_noise(options.noise, noise_sigma, layout),
        tune,
    )
    _warn_about_units(model, source)
    return task


def _run(task: Task, source: Source, options: Options, history: bool) -> tuple[Any, Outcome]:
    out = Destination(source, options.out)
    if options.progress:
        with watching(options.progress) as tally:
            outcome = execute(task, source, out, tally, history)
    else:
        outcome = execute(task, source, out, None, history)
    warn_if_unconverged(outcome, task.tol)
    return out.array, outcome


def restore(image: Any, model: Model, options: Options) -> Any:
    """The image alone, which can be lazy."""
    source = open_source(image, options.channel_axis, options.batch_axis)
    if is_dask(source.array) and options.out is None:
        from gpu_tvden.scale.lazy import lazy_result

        # Each worker resolves "auto" for itself, since it may have a GPU that the client lacks.
        checks.choice("backend", options.backend, ("auto", "cuda", "cpu", "numpy"))
        backend = "cuda" if options.devices is not None else options.backend
        return lazy_result(make_task(model, None, source, options, backend), source)
    task = make_task(model, None, source, options, resolve_name(options.backend))
    return _run(task, source, options, history=False)[0]


def full_result(
    image: Any,
    model: Model,
    solver: Solver | None,
    options: Options,
    shared: Parameters | None = None,
) -> Result:
    """`shared` holds parameters that were chosen on more data than this."""
    source = open_source(image, options.channel_axis, options.batch_axis)
    task = make_task(model, solver, source, options, resolve_name(options.backend))
    if shared:
        task = replace(task, given=shared.repeated(source.layout.images))
    array, outcome = _run(task, source, options, history=True)
    if not task.rule:
        outcome.noise_sigma = None
    return result_of(array, outcome, source.layout, backend_name(task), is_certified(model))


def choose_shared(source: Source, pooled: Samples, model: Model, options: Options) -> Parameters:
    """One set of parameters for images like `source`, from samples of many."""
    task = make_task(model, None, source, options, resolve_name(options.backend))
    return task.shared_parameters(open_backends(task)[0], pooled)
