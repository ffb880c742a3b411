"""What all the verbs share: checking their arguments, and running the task."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from gpu_tvden.api.noise import checked_noise
from gpu_tvden.api.result import Result, result_of
from gpu_tvden.arrays import checks
from gpu_tvden.arrays.access import Destination, Source
from gpu_tvden.arrays.checks import in_unit, unit_of
from gpu_tvden.arrays.layout import Axes, Layout, checked_axis
from gpu_tvden.arrays.messages import named
from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.unwrapping import is_dask
from gpu_tvden.backends import best_on_host, has_gpu, requested_name
from gpu_tvden.backends.records import Trial
from gpu_tvden.execution.callbacks import CallbackError, Watcher, start_for
from gpu_tvden.execution.execute import execute
from gpu_tvden.execution.reporting import Progress, finish, watching
from gpu_tvden.execution.task import Task
from gpu_tvden.models.base import Model, ModelSettings
from gpu_tvden.solvers.catalogue import Solver, method_for
from gpu_tvden.solvers.problem import Parameters
from gpu_tvden.solvers.routing import Setup
from gpu_tvden.tuning.chooser import Chooser
from gpu_tvden.tuning.rules.base import Request


class Options(NamedTuple):
    channel_axis: int | None = None
    batch_axis: Axes = None
    noise: Any = None
    noise_sigma: Any = None
    tol: float | None = None
    max_iter: int | None = None
    backend: str = "auto"
    threads: int | None = None
    progress: Progress = None
    out: Any = None
    memory: float | None = None
    devices: int | Sequence[int] | None = None
    time_axis: int | None = None
    start: Any = None
    callback: Any = None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> Options:
        """Pick the keywords that all the verbs share."""
        return cls._make(map(arguments.get, cls._fields))


def open_source(image: Any, channel_axis: int | None, batch_axis: Axes, **reading: Any) -> Source:
    source = Source(image, channel_axis, batch_axis, **reading)
    shape = source.layout.shape
    unlabelled = channel_axis is None and batch_axis is None
    if unlabelled and shape[2:] in ((3,), (4,)) and min(shape[:2]) > 1:
        checks.warn(
            f"an image of shape {shape} is treated as a volume. If it is in colour, pass "
            "channel_axis=-1; if not, batch_axis=() silences this warning"
        )
    return source


def source_for(image: Any, settings: ModelSettings, options: Options) -> Source:
    if not isinstance(settings, ModelSettings):
        raise TypeError(f"model must be TV() or Curvature() or Diffusion(), not {settings!r}")
    return open_source(
        image,
        options.channel_axis,
        options.batch_axis,
        allows_missing=settings.missing != "raise",
        weight_map=settings.weight_map,
    )


def _in_units_of(source: Source, name: str, value: Any, power: int) -> Any:
    if unit_of(value) is None:
        return value
    if source.unit is not None:
        return in_unit(name, value, source.unit, power)
    if power:
        checks.warn(f"{name} is in {unit_of(value)}, but the image has no unit to convert it to")
    return value


def _devices(options: Options, backend: str, source: Source) -> tuple[int, ...] | None:
    own = (source.array.device.id,) if source.on_gpu else None
    if options.devices is None:
        return own
    listed = options.devices if isinstance(options.devices, Sequence) else (options.devices,)
    devices = tuple(checks.count("devices", device, least=0) for device in listed)
    if not devices or len(set(devices)) < len(devices):
        raise ValueError(f"devices must list GPUs once each, not {options.devices!r}")
    if backend == "auto":
        backend = "cuda" if has_gpu() else best_on_host()
    if backend != "cuda":
        raise ValueError(f"devices needs the cuda back end, but the back end is {backend}")
    if own and devices != own:
        raise ValueError(f"the image is on GPU {own[0]} and stays there, so devices must be {own}")
    return devices


def resolved(settings: ModelSettings, layout: Layout, time_axis: int | None) -> Model:
    if time_axis is None:
        return settings._resolve(layout)
    axis = checked_axis(named("time_axis"), time_axis, len(layout.shape))
    if axis not in layout.space_axes:
        raise ValueError(
            f"{named('time_axis')} is also the {named('batch_axis')} or the {named('channel_axis')}"
        )
    return settings._resolve_movie(layout, axis)


def _given(weight: Any, edge_scale: Any, noise_sigma: Any, layout: Layout) -> Parameters:
    if noise_sigma is not None:
        noise_sigma = layout.per_image("noise_sigma", checks.numbers("noise_sigma", noise_sigma))
    return Parameters(
        weight=None if isinstance(weight, str) else layout.per_image("weight", weight),
        edge_scale=None if edge_scale is None else layout.per_image("beta or contrast", edge_scale),
        noise_sigma=noise_sigma,
    )


def make_task(
    settings: ModelSettings, solver: Solver | None, source: Source, options: Options, backend: str
) -> Task:
    """Check every argument, before any work."""
    progress = options.progress
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True or a function, not {progress!r}")
    layout, weight = source.layout, settings.weight
    model = resolved(settings, layout, options.time_axis)
    if settings._quantity is not None:
        quantity = _in_units_of(source, "weight", settings._quantity, model.weight_power)
        weight = checks.weight(quantity)
    noise_sigma = _in_units_of(source, "noise_sigma", options.noise_sigma, 1)
    method = method_for(model, solver)
    setup = Setup(
        model=model,
        method=method,
        tol=checks.optional_positive("tol", options.tol) or model.default_tol,
        max_iter=checks.optional_count("max_iter", options.max_iter),
    )
    noise = None if options.noise is None else checked_noise(options.noise, noise_sigma, layout)
    request = Request(
        name=weight if isinstance(weight, str) else None,
        solver=solver,
        max_iter=setup.max_iter,
        gives_noise=noise is not None or noise_sigma is not None,
    )
    given = _given(weight, model.edge_scale, noise_sigma, layout)
    if (spacings := settings._spacings(layout)) is not None:
        given = replace(given, spacing=spacings)
    task = Task(
        setup=setup,
        given=given,
        chooser=Chooser(model=model, request=request, noise=noise),
        channel_axis=options.channel_axis,
        batch_axis=options.batch_axis,
        backend=backend,
        trial=Trial(method.trial_case, layout.space, layout.channels, layout.dtype),
        threads=checks.optional_count("threads", options.threads),
        memory=checks.optional_positive("memory", options.memory),
        devices=_devices(options, backend, source),
    )
    if options.start is not None:
        if not method.takes_start:
            raise ValueError(f"{solver} iterates on the dual variable, so it takes no start")
        task.start = start_for(options.start, source)
    if options.callback is not None:
        if not callable(options.callback):
            raise TypeError(f"callback must be a function, not {options.callback!r}")
        task.watcher = Watcher(options.callback, source)
    model.check_weight(weight, source)
    return task


def restore(image: Any, model: ModelSettings, options: Options) -> Any:
    """The image alone, which can be lazy."""
    source = source_for(image, model, options)
    if source.is_stored and is_dask(image) and options.out is None:
        from gpu_tvden.execution.dask_chunks import lazy_result

        # Each worker resolves "auto" for itself, since it may have a GPU that the client lacks.
        checks.choice("backend", options.backend, ("auto", "cuda", "cpu", "numpy"))
        backend = "cuda" if options.devices is not None else options.backend
        return lazy_result(make_task(model, None, source, options, backend), source, model.weight)
    task = make_task(model, None, source, options, requested_name(options.backend))
    out = Destination(source, options.out)
    with watching(options.progress) as progress:
        outcome = execute(task, source, out, progress)
    finish(task.setup, source.layout, out, outcome)
    return out.array


def run_task(task: Task, source: Source, settings: ModelSettings, options: Options) -> Result:
    out = Destination(source, options.out)
    try:
        with watching(options.progress) as progress:
            outcome = execute(task, source, out, progress, history=True)
    except CallbackError as carrier:
        raise carrier.error from carrier.error.__cause__
    finish(task.setup, source.layout, out, outcome)
    if not task.chooser.request.name:
        outcome.noise_sigma = None
    return result_of(out.array, outcome, source.layout, settings)


def full_result(
    image: Any,
    model: ModelSettings,
    solver: Solver | None,
    options: Options,
    shared: Parameters | None = None,
) -> Result:
    """`shared` holds each image's parameters, which were chosen on more data than this."""
    source = source_for(image, model, options)
    task = make_task(model, solver, source, options, requested_name(options.backend))
    if shared:
        task = replace(task, given=shared)
    return run_task(task, source, model, options)


def choose_shared(
    source: Source, pooled: Samples, model: ModelSettings, options: Options
) -> Parameters:
    """One set of parameters for images like `source`, from samples of many."""
    task = make_task(model, None, source, options, requested_name(options.backend))
    return task.chooser.choose_shared(task.open_backends()[0], pooled, task.given)
