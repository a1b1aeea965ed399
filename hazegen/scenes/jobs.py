"""Opening each scene of a source, and naming what is made from it."""

import re
import zlib
from collections import Counter
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hazegen import io
from hazegen._core.checks import format_list
from hazegen._core.files import WriteError, all_or_none, check_free, remove_leftovers
from hazegen._core.randomness import derive_seed
from hazegen._core.types import PathLike
from hazegen.errors import InputError
from hazegen.io.formats.output_formats import is_writable
from hazegen.io.overview import has_data
from hazegen.io.request import ReadRequest
from hazegen.io.sources.find import IMAGE_SUFFIXES, check_not_input
from hazegen.recipes.sources import Opener, Sources, for_each_scene
from hazegen.spec import Claim, Origin


@dataclass(frozen=True)
class Result:
    """What became of one scene.

    Attributes:
        name: Its path below the source.
        files: The files that were written.
        remarks: What was drawn, estimated or lost.
        assumptions: What was assumed in reading it.
    """

    name: str
    files: tuple[Path, ...]
    remarks: tuple[str, ...]
    assumptions: tuple[str, ...]


Report = Callable[[Result], None] | None


class Job(NamedTuple):
    name: str
    source: Path
    output: Path
    overwrite: bool

    def generator(self, seed: int) -> Generator:
        """Seed a generator by the file's name, so that other files do not affect its draw."""
        name = zlib.crc32(self.name.encode(errors="surrogateescape"))
        return torch.Generator().manual_seed(derive_seed(seed, name))


def run_jobs(
    source: PathLike,
    output: PathLike,
    overwrite: bool,
    report: Report,
    read: ReadRequest,
    work: Callable[[Job, io.ImageReader], list[str]],
    files_of: Callable[[Job], Iterable[Path]] = lambda job: [job.output],
) -> list[Result]:
    """Plan a job for each scene of a source, and run `work` on each.

    `work` writes some of `files_of` a job, and returns its remarks.
    """
    jobs = plan_jobs(Sources.find(source, read), Path(output), overwrite)
    return run_planned(jobs, report, lambda job: read, work, files_of)


def run_planned(
    jobs: list[Job],
    report: Report,
    read_of: Callable[[Job], ReadRequest],
    work: Callable[[Job, io.ImageReader], list[str]],
    files_of: Callable[[Job], Iterable[Path]] = lambda job: [job.output],
    done_before: Container[Job] = (),
) -> list[Result]:
    """Run `work` on each job. The jobs that a stopped run has `done_before` are only reported."""
    _prepare_outputs(jobs, files_of, done_before)
    finished: list[str] = []

    def run(job: Job, opened: Opener) -> Result:
        if job in done_before:
            return Result(job.name, tuple(files_of(job)), ("kept from the earlier run",), ())
        try:
            with all_or_none(), opened(job.source, read_of(job)) as reader:
                remarks = tuple(work(job, reader))
        except WriteError as error:
            kept = (
                f" The results for {format_list(finished)} are whole, and kept." if finished else ""
            )
            raise WriteError(f"{error}{kept}") from error
        finished.append(job.name)
        written = tuple(path for path in files_of(job) if path.exists())
        return Result(job.name, written, remarks, reader.info.assumptions)

    return for_each_scene(jobs, run, report, path_of=lambda job: job.source)


def _prepare_outputs(
    jobs: list[Job], files_of: Callable[[Job], Iterable[Path]], done_before: Container[Job]
) -> None:
    """Refuse any output that may not be written, before the first scene is begun."""
    outputs = Counter(path for job in jobs for path in files_of(job))
    overwrite = all(job.overwrite for job in jobs)
    if not overwrite:
        remedy = "choose another name, since --overwrite would destroy the original"
        check_not_input(outputs, (job.source for job in jobs), remedy)
    kept_files = {path for job in jobs if job in done_before for path in files_of(job)}
    for path, count in outputs.items():
        if count > 1:
            raise InputError(f"{count} images would all give {path}; rename them.")
        if not (path.is_dir() or path in kept_files):
            check_free(path, overwrite)
    remove_leftovers(outputs)


def plan_jobs(sources: Sources, output: Path, overwrite: bool) -> list[Job]:
    """Name the output of each scene.

    A file goes to a file or into a folder; a folder or glob is mirrored in a folder.
    """
    source = sources.path
    root = sources.root
    files = sources.files
    if output.suffix and not output.is_dir():
        if len(files) == 1 and Path(source).expanduser().resolve() == files[0].resolve():
            return [Job(files[0].name, files[0], output, overwrite)]
        if output.suffix.lower() in IMAGE_SUFFIXES:
            raise InputError(
                f"{source} is not one image file, so give a folder in place of {output}."
            )
    if output.is_file():
        raise InputError(f"{output} is a file; give a folder for the results.")
    # The results of an earlier run are not sources.
    fresh = [file for file in files if output.resolve() not in file.resolve().parents]
    names = [file.relative_to(root) for file in fresh or files]
    return [
        Job(name.as_posix(), root / name, output / _output_name(root, name), overwrite)
        for name in names
    ]


def _output_name(root: Path, name: Path) -> Path:
    """Name a source's result. A product, a patch or a read-only format gives a GeoTIFF."""
    if not (root / name).is_file():
        return name.with_name(name.name.removesuffix(".SAFE") + ".tif")
    if is_writable(name):
        return name
    return name.with_name(re.sub(r"(\.SAFE|\.tar)?\.\w+$", "", name.name) + ".tif")


def with_data(pixels: Tensor, path: Path) -> Tensor:
    if pixels[0].isnan().all():
        raise _all_nodata(path)
    return pixels


def check_has_data(reader: io.ImageReader) -> None:
    if not has_data(reader):
        raise _all_nodata(reader.info.path)


def _all_nodata(path: Path) -> InputError:
    return InputError(f"{path} is all nodata; check --nodata, or use another file.")


def domain_remark(info: io.ImageInfo, given: Claim) -> str:
    if given.origin is Origin.STATED or info.dtype.startswith("complex"):
        return info.domain or given.value
    if info.states_domain:
        return f"{info.domain} by its metadata"
    return f"{given.value} assumed (see --domain)"
