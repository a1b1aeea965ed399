"""Commands that turn image files into other image files."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hazegen._recipe import HazeOptions, ReadOptions, SpeckleOptions
from hazegen.errors import InputError

from . import _flags as flag
from ._console import for_each

if TYPE_CHECKING:
    from hazegen.datasets._scenes._jobs import Job


def _help(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, show_default=False)


def _numbers(name: str, text: str, counts: Sequence[int]) -> tuple[float, ...]:
    try:
        numbers = tuple(float(part) for part in text.split(","))
    except ValueError:
        numbers = ()
    if len(numbers) not in counts:
        wanted = " or ".join(map(str, counts))
        raise InputError(f"{name} takes {wanted} numbers, with a comma between; got {text!r}.")
    return numbers


def _run(
    source: str,
    output: Path,
    overwrite: bool,
    work: Callable[["Job"], list[str]],
    products: Callable[["Job"], set[Path]] = lambda job: {job.output},
) -> None:
    from hazegen.datasets._scenes._jobs import plan_jobs

    jobs = plan_jobs(source, output, overwrite=overwrite)
    for path, count in Counter(path for job in jobs for path in products(job)).items():
        if count > 1:
            raise InputError(f"{count} images would all give {path}; rename them.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists already; choose another name, or use --overwrite.")
    for_each(jobs, lambda job: print(f"{job.name}: {', '.join(work(job))}", flush=True))
    print(f"Wrote {output}.")


@flag.with_flags(HazeOptions, ReadOptions)
def haze(
    source: flag.Source,
    output: flag.Output,
    level: Annotated[str | None, _help("Solve for haze-free, thin, moderate or dense.")] = None,
    hde: Annotated[str | None, _help("Solve for this HDE, or one drawn from low,high.")] = None,
    seed: flag.Seed = 0,
    recipe: flag.RecipeFile = None,
    overwrite: flag.Overwrite = False,
    **flags: Any,
) -> None:
    """Add haze to images, keeping their type, nodata and georeferencing."""
    from hazegen.datasets._degradations import make_haze
    from hazegen.datasets._scenes._haze import haze_scene

    values = flag.given(flags, recipe)
    options, read = flag.pick(HazeOptions, values), flag.reading(values)
    ends = None if hde is None else _numbers("--hde", hde, (1, 2))
    aim: dict[str, Any] = {"level": level, "hde": ends and (ends[0], ends[-1])}
    make_haze(options, None, **aim)
    _run(source, output, overwrite, lambda job: haze_scene(job, read, options, **aim, seed=seed))


@flag.with_flags(SpeckleOptions, ReadOptions)
def speckle(
    source: flag.Source,
    output: flag.Output,
    seed: flag.Seed = 0,
    recipe: flag.RecipeFile = None,
    overwrite: flag.Overwrite = False,
    **flags: Any,
) -> None:
    """Add speckle (by default of one look), keeping the type, nodata and georeferencing."""
    from hazegen.datasets._degradations import make_speckle, speckle_levels
    from hazegen.datasets._scenes._sar import speckle_scene

    values = flag.given(flags, recipe)
    options = flag.pick(SpeckleOptions, values)
    for strength in speckle_levels(options, (1.0,))[1]:
        make_speckle(options, strength)
    read = flag.reading(values, options.domain)
    _run(source, output, overwrite, lambda job: speckle_scene(job, read, options, seed))


@flag.with_flags(ReadOptions)
def despeckle(
    source: flag.Source,
    output: flag.Output,
    method: Annotated[
        str | None,
        _help(
            "auto (the default and the best), wavelet, wsvr, lee, kuan, frost, gamma_map, "
            "enhanced_lee, refined_lee, lee_sigma, median, gaussian, boxcar or multilook."
        ),
    ] = None,
    domain: flag.Domain = "intensity",
    looks: Annotated[float | None, _help("The speckle's looks; by default estimated.")] = None,
    correlation: Annotated[float | None, _help("auto: of the speckle; else estimated.")] = None,
    window: Annotated[int | None, _help("Local filters: the window's side, odd.")] = None,
    damping: Annotated[float | None, _help("frost, enhanced_lee: the damping.")] = None,
    coverage: Annotated[float | None, _help("lee_sigma: the share of speckle kept.")] = None,
    sigma: Annotated[float | None, _help("gaussian: sigma in pixels.")] = None,
    factor: Annotated[int | None, _help("multilook: the side of a block.")] = None,
    rule: Annotated[str | None, _help("wavelet: visu, sure, bayes or modified_bayes.")] = None,
    wavelet: Annotated[str | None, _help("wavelet: a PyWavelets name, such as db4.")] = None,
    levels: Annotated[int | None, _help("wavelet: the number of levels.")] = None,
    thresholding: Annotated[str | None, _help("wavelet: soft or hard.")] = None,
    bias_correction: Annotated[bool | None, _help("wavelet, wsvr: undo the log's bias.")] = None,
    kernel_scale: Annotated[float | None, _help("wsvr: the kernel's scale in pixels.")] = None,
    epsilon: Annotated[float | None, _help("wsvr: half the insensitive tube.")] = None,
    box_limit: Annotated[float | None, _help("wsvr: c, the limit on a weight.")] = None,
    outlier_limit: Annotated[float | None, _help("wsvr: in standard deviations.")] = None,
    overwrite: flag.Overwrite = False,
    **flags: Any,
) -> None:
    """Remove speckle from images, keeping their type, nodata and georeferencing."""
    from hazegen.datasets._scenes._sar import despeckle_scene
    from hazegen.transforms import Despeckle

    wavelet_options = flag.given(
        {"rule": rule, "wavelet": wavelet, "levels": levels, "thresholding": thresholding}
    )
    options = flag.given(
        {"domain": domain, "looks": looks, "correlation": correlation, "factor": factor}
        | {"window": window, "damping": damping, "coverage": coverage, "sigma": sigma}
        | {"scale": kernel_scale, "epsilon": epsilon, "c": box_limit}
        | {"outlier_limit": outlier_limit, "bias_correction": bias_correction}
    )
    method = method or ("wavelet" if wavelet_options else "auto")
    transform = Despeckle(method=method, **options, **wavelet_options)
    read = flag.reading(flag.given(flags), domain)
    _run(source, output, overwrite, lambda job: despeckle_scene(job, read, transform))


@flag.with_flags(ReadOptions)
def waterline(
    source: flag.Source,
    output: Annotated[Path, typer.Argument(metavar="OUT", help="A folder, or the mask's name.")],
    domain: flag.Domain = "amplitude",
    method: Annotated[str, typer.Option(help="auto, or paper for the published chain.")] = "auto",
    multilook: Annotated[int | None, _help("The side of the blocks averaged first.")] = None,
    window: Annotated[int | None, _help("The filter's side, odd.")] = None,
    threshold: Annotated[str | None, _help("midpoint, derivative, em, valley, or a value.")] = None,
    min_contrast: Annotated[float | None, _help("How many dB darker water must be.")] = None,
    calibrated: Annotated[bool | None, _help("Whether values are sigma nought.")] = None,
    min_area: Annotated[int | None, _help("Drop bodies and islands of fewer pixels.")] = None,
    select: Annotated[str, typer.Option(help="Keep all bodies, or the largest.")] = "all",
    label: Annotated[list[int] | None, _help("Keep this body; 1 is the largest. Repeats.")] = None,
    point: Annotated[list[str] | None, _help("Keep the body at pixel x,y. Repeats.")] = None,
    edge: Annotated[str, typer.Option(help="difference or homogeneity.")] = "difference",
    overwrite: flag.Overwrite = False,
    **flags: Any,
) -> None:
    """Find water in SAR: a mask, a GeoJSON line, an overlay and each body's area."""
    from hazegen.datasets._scenes._water import water_files, waterline_scene

    is_rule = threshold is None or threshold.isalpha()
    options = flag.given(
        {"domain": domain, "method": method, "multilook": multilook, "window": window}
        | {"threshold": threshold if is_rule else _numbers("--threshold", str(threshold), (1,))[0]}
        | {"min_contrast": min_contrast, "calibrated": calibrated, "min_area": min_area}
        | {"select": select, "labels": label, "edge": edge}
        | {"points": [_numbers("--point", text, (2,)) for text in point or ()]}
    )
    read = flag.reading(flag.given(flags), domain)

    def products(job: "Job") -> set[Path]:
        return {
            path for geo in (False, True) for path in water_files(job, job.output == output, geo)
        }

    def work(job: "Job") -> list[str]:
        return waterline_scene(job, read, options, named_by_user=job.output == output)

    _run(source, output, overwrite, work, products)
