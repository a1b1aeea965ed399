"""Which results of a stopped `restore` can be kept. The results themselves are the only record."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from hazegen import io
from hazegen._core.files import holder_of
from hazegen.errors import InputError
from hazegen.io.formats.detect import open_file_source
from hazegen.io.sources.find import check_not_input
from hazegen.scenes.jobs import Job
from hazegen.scoring.inference import Restorer
from hazegen.store.format import checksum

_TAG = "HAZEGEN_RESTORE_FINGERPRINT"
# Training changes every weight, so the first of each layer tell one model from another.
_WEIGHTS_OF_A_LAYER = 256


def fingerprint_of(model: Restorer, options: dict[str, Any]) -> str:
    """Hash the options, and the first weights of each layer if the model is a module."""
    parts: dict[str, Any] = {name: repr(value) for name, value in options.items()}
    weights = list(model.parameters()) if isinstance(model, nn.Module) else []
    for number, weight in enumerate(weights):
        is_plain = type(weight) is nn.Parameter and not (weight.is_meta or weight.is_sparse)
        if is_plain and weight.is_floating_point():
            first = weight.detach().flatten()[:_WEIGHTS_OF_A_LAYER]
            parts[f"weight {number}"] = first.cpu().float()
    return str(checksum(parts))


def tagged(like: io.ImageInfo, fingerprint: str) -> io.ImageInfo:
    """Add the fingerprint to the tags with which a result is written.

    Arrays and formats such as PNG or JPEG have no place for a tag, and are written without it.
    """
    tags = dict(like.storage.tags) | {_TAG: fingerprint}
    return replace(like, storage=replace(like.storage, tags=tuple(tags.items())))


def done_before(jobs: list[Job], fingerprint: str, model_file: Path | None) -> set[Job]:
    """Find the jobs whose results an earlier run with this fingerprint has written.

    A result appears only once it is whole, but it may be that of another run.
    """
    remedy = "--resume cannot tell whether it is restored already, so write to another folder"
    check_not_input((job.output for job in jobs), (job.source for job in jobs), remedy)
    done = set()
    for job in jobs:
        if not job.output.is_file():
            continue
        if not (reason := _why_stale(job, fingerprint, model_file)):
            done.add(job)
        elif not job.overwrite:
            raise InputError(
                f"Cannot resume, as {job.output} {reason}. Add --overwrite to make such files "
                "again, or write to another folder."
            )
    return done


def _why_stale(job: Job, fingerprint: str, model_file: Path | None) -> str | None:
    try:
        with closing(open_file_source(job.output)) as result:
            stored = dict(result.tags).get(_TAG)
    except InputError:
        return "cannot be read"
    if stored not in (None, fingerprint):
        return "was made with another model or other options"
    source = holder_of(job.source)
    # A product's folder changes whenever anything is written into it.
    inputs = [source] if source.is_file() else []
    if model_file and stored is None:
        inputs.append(model_file)
    newer = [path for path in inputs if path.stat().st_mtime > job.output.stat().st_mtime]
    return f"is older than {newer[0]}" if newer else None
