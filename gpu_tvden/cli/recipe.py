"""From flags and a file's metadata to a call of `solve`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

import gpu_tvden as tv
from gpu_tvden.api.call import Options, choose_shared, full_result, resolved
from gpu_tvden.arrays.access import Source
from gpu_tvden.arrays.nearest_fill import bridged
from gpu_tvden.arrays.types import HostArray
from gpu_tvden.cli.inputs import UsageError
from gpu_tvden.cli.journal import Journal
from gpu_tvden.cli.models import model_from, takes_spacing
from gpu_tvden.cli.opening import Holes, Opened, opened
from gpu_tvden.cli.planning import Work
from gpu_tvden.cli.psfs import computed_psf, described, given_psf, of_stain, optics_of
from gpu_tvden.cli.roles import Roles, roles_of
from gpu_tvden.cli.sharing import FilePool, as_text, from_text
from gpu_tvden.io.limits import FileError, Limits
from gpu_tvden.io.mosaic import sites_of
from gpu_tvden.io.picture import Picture
from gpu_tvden.operators.psf_fitting import in_focus
from gpu_tvden.solvers.problem import Parameters, share_of

_PASSED_ON = ("noise_sigma", "tol", "max_iter", "backend", "threads", "memory", "devices")
_CAMERA = "background", "gain", "offset"
_FIGURES = "converged", "iterations", "weight", "noise_sigma", "_is_empty"


class Recipe:
    def __init__(
        self, flags: Namespace, limits: Limits, inputs: list[Work], journal: Journal
    ) -> None:
        self._limits, self._journal, self._pool = limits, journal, FilePool(inputs, self._load)
        self._shared: dict[Hashable, Parameters | None] = {}
        self._flags, self._options = flags, {name: getattr(flags, name) for name in _PASSED_ON}
        if len(flags.channel_axis or ()) > 1:
            raise UsageError("--channel-axis takes one axis")
        try:
            text = getattr(flags, "psf", None)
            self._psf = None if text is None else given_psf(text, limits, flags.quiet)
            self._model = model_from(flags, limits)
            # A call with nothing to solve checks the flags, and that the back end exists.
            tv.solve(np.zeros(2), tv.TV(0.0), **self._options)
        except (ValueError, TypeError, tv.BackendUnavailableError) as error:
            raise UsageError(str(error)) from None

    @property
    def is_told_of_missing(self) -> bool:
        return self._flags.missing is not None

    @property
    def _bridges_holes(self) -> bool:
        """Whether the model has no way of leaving values out."""
        flags = self._flags
        return flags.model in ("curvature", "diffusion") or bool(getattr(flags, "beta", None))

    @property
    def raises_peaks(self) -> bool:
        return bool(self._flags.command == "deconvolve")

    def _leaving_out(self, model: Any) -> Any:
        is_needless = self.is_told_of_missing or self._bridges_holes
        return model if is_needless else replace(model, missing="keep")

    def open(self, work: Work) -> Opened:
        return opened(work, self._limits, Holes(self._flags.missing, self._flags.nodata))

    def roles(self, picture: Picture) -> Roles:
        psf_axes = self._psf.arrays[0].ndim if self._psf else 0
        if self.raises_peaks and not self._psf:
            psf_axes = len(self._flags.spacing or ())
        return roles_of(picture, self._flags, psf_axes)

    def _map_for(self, roles: Roles) -> Any:
        """A weight map for a whole mosaic is split as that is."""
        weights = self._model.weight_map
        if roles.mosaic and np.ndim(weights) == 2 and weights.shape != roles.shape[-2:]:
            return sites_of(weights, roles.mosaic)
        return weights

    def _model_of(self, roles: Roles, stain: int) -> Any:
        flags, own = self._flags, {}
        if self._psf:
            own["psf"] = self._psf.for_stain(roles, stain)
        elif self.raises_peaks:
            own["psf"] = computed_psf(optics_of(flags, roles, stain), roles.microns)
        if self.raises_peaks and roles.channel_axis is None:
            lists = {name: values for name in _CAMERA if (values := getattr(flags, name))}
            own |= {name: of_stain(name, x, roles, stain) for name, x in lists.items()}
            own["psf"] = in_focus(own["psf"], len(roles.space_axes))
        return replace(self._model, **own) if own else self._model

    def solve(self, stack: HostArray, roles: Roles, out: HostArray, progress: Any) -> tv.Result:
        """`stack` has one file for each entry of its first axis."""
        has_own_psfs = self.raises_peaks or (self._psf and len(self._psf.arrays) > 1)
        if roles.stain_axis is None or not has_own_psfs:
            return self._solve(stack, roles, out, progress, range(roles.stains))
        results = []
        for stain in range(roles.stains):
            own = (*[slice(None)] * (1 + roles.stain_axis), slice(stain, stain + 1))
            report = share_of(progress, stain / roles.stains, 1 / roles.stains)
            results.append(
                self._solve(stack[own], roles, out[own], report, range(stain, stain + 1))
            )
        axis = 1 + sorted(roles.batch_axes).index(roles.stain_axis)
        figures: dict[str, Any] = {
            name: np.concatenate([getattr(result, name) for result in results], axis)
            for name in _FIGURES
            if getattr(results[0], name) is not None
        }
        return replace(results[0], **figures)

    def _solve(
        self, stack: HostArray, roles: Roles, out: HostArray, progress: Any, stains: range
    ) -> tv.Result:
        """`stack` holds these `stains`, which have one model."""
        model = self._model_of(roles, stains[0])
        if roles.mosaic and model.weight_map is not None:
            model = replace(model, weight_map=self._map_for(roles))
        if takes_spacing(self._flags) and roles.spacing is not None:
            model = replace(model, spacing=roles.spacing)
        options = Options(
            channel_axis=None if roles.channel_axis is None else roles.channel_axis + 1,
            batch_axis=(0, *(axis + 1 for axis in roles.batch_axes)),
            time_axis=None if roles.time_axis is None else roles.time_axis + 1,
            out=out,
            progress=progress,
            **self._options,
        )
        holes = None
        if roles.has_missing and self._bridges_holes and not self.is_told_of_missing:
            holes = ~np.isfinite(stack)
            stack = bridged(stack, options.channel_axis, options.batch_axis)
        shared = None
        if self._flags.weight == "shared":
            shared = self._shared_by_stain(stack, roles, model, options, stains)
        model = self._leaving_out(model) if roles.has_missing else model
        result = full_result(stack, model, None, options, shared)
        if holes is not None:
            out[holes] = np.nan
        return result

    def _shared_by_stain(
        self, stack: HostArray, roles: Roles, model: Any, options: Options, stains: range
    ) -> Parameters | None:
        """Return each image's parameters, or None if no file of this kind is sound."""
        source = self._source(stack, options.channel_axis, options.batch_axis, roles)
        kind = roles.kind(source)
        for stain in stains:
            if (kind, stain) not in self._shared:
                self._shared[kind, stain] = self._choose_shared(kind, stain, source, model, options)
        chosen = [own for stain in stains if (own := self._shared[kind, stain])]
        if not chosen:
            return None
        if len(stains) == 1:
            return chosen[0].repeated(source.layout.images)
        # A stain with no sound pixels has nothing to solve, so any parameters will do.
        every = [self._shared[kind, stain] or chosen[0] for stain in stains]
        places = np.indices(source.layout.batch_shape)[
            1 + roles.batch_axes.index(roles.stain_axis or 0)
        ]
        return Parameters.joined(every).take(places.ravel())

    def _choose_shared(
        self, kind: Hashable, stain: int, source: Source, model: Any, options: Options
    ) -> Parameters | None:
        if earlier := self._journal.choice((kind, stain)):
            return from_text(earlier)
        layout = source.layout
        size = resolved(model, layout, options.time_axis).sample_size(layout.channels)
        if not (pooled := self._pool.samples(kind, stain, size)):
            return None
        has_holes = not np.isfinite(pooled.values).all()
        shared = choose_shared(
            source, pooled, self._leaving_out(model) if has_holes else model, options
        )
        self._journal.keep_choice((kind, stain), as_text(shared))
        return shared

    def _source(
        self,
        pixels: HostArray,
        channel_axis: int | None,
        batch_axis: Any,
        roles: Roles,
        stain: int | None = None,
    ) -> Source:
        weights = self._map_for(roles)
        if stain is not None and (axis := roles.stain_axis) is not None:
            if weights is not None:
                axes = [each for each in range(pixels.ndim) if each != channel_axis]
                weights = np.broadcast_to(weights, [pixels.shape[each] for each in axes])
                weights = weights[*[slice(None)] * axes.index(axis), stain : stain + 1]
            pixels = pixels[*[slice(None)] * axis, stain : stain + 1]
        allows_missing = self._flags.missing != "raise"
        return Source(
            pixels, channel_axis, batch_axis, allows_missing=allows_missing, weight_map=weights
        )

    def _load(self, work: Work, stain: int) -> tuple[Hashable, Source]:
        picture = self.open(work).pictures[0]
        roles, pixels = self.roles(picture), picture.pixels
        if roles.has_missing and self._bridges_holes:
            pixels = bridged(pixels, roles.channel_axis, roles.batch_axes)
        source = self._source(pixels, roles.channel_axis, roles.batch_axes, roles, stain)
        return roles.kind(source), source

    def hint(self, file: Opened) -> str:
        """Return what the user may not know that the command does, or can do, for this file."""
        picture, flags = file.pictures[0], self._flags
        roles = self.roles(picture)
        if self._psf and not flags.quiet:
            return self._psf.remark(roles)
        if self.raises_peaks and not flags.quiet:
            with suppress(FileError):  # it is reported when the picture is solved
                return described([optics_of(flags, roles, i) for i in range(roles.stains)])
        is_apart = picture.time_axis in roles.batch_axes and flags.batch_axis is None
        if flags.quiet or flags.command != "denoise" or not takes_spacing(flags) or not is_apart:
            return ""
        if picture.pixels.shape[picture.time_axis or 0] == 1:
            return ""
        return "its frames are denoised apart; --time-axis auto would use their neighbours too"

    def doubts(self, file: Opened) -> list[str]:
        """Where the flags are probably not what the user meant."""
        flags, picture, doubts = self._flags, file.pictures[0], []
        unlabelled = flags.channel_axis is None and flags.batch_axis is None
        if unlabelled and file.kind == "NPY" and picture.pixels.shape[2:] in ((3,), (4,)):
            doubts.append("it is treated as a volume; for colour, pass --channel-axis=-1")
        if picture.mosaic and flags.command != "denoise":
            doubts.append("it is a colour mosaic, so the PSF counts the pixels of one site")
        roles = self.roles(picture)
        if flags.time_axis == "auto" and roles.time_axis is None:
            doubts.append("it declares no time axis; if it has one, give --time-axis its number")
        others = *roles.batch_axes, roles.channel_axis
        if all(n == 1 for axis, n in enumerate(roles.shape) if axis not in others):
            doubts.append("its images have one pixel each, so nothing changes; see --batch-axis")
        finest = min(flags.spacing or (1,))
        if (
            finest != 1
            and not self.raises_peaks
            and isinstance(flags.weight, float)
            and len(set(picture.voxel.values()) - {1})
        ):
            relative = ",".join(f"{size / finest:.4g}" for size in flags.spacing)
            doubts.append(
                f"--spacing is used as typed, so the weight acts like {flags.weight / finest:.4g} "
                f"would with the file's own voxel size; for the same meaning, pass {relative}"
            )
        return doubts
