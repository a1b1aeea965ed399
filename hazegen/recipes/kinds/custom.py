"""A user's own degradation: any callable from image to image, or one for each level."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from hazegen import io
from hazegen import transforms as T
from hazegen._core.warning import warn
from hazegen.errors import InputError
from hazegen.options import TargetOptions
from hazegen.options.recipe import RecipeOptions
from hazegen.recipes.kinds.base import Kind, Levels
from hazegen.recipes.pair_maker import PairMaker
from hazegen.sample import Sample
from hazegen.spec import NO_CLAIM, Claim, Origin, PixelSpec, decide
from hazegen.transforms.adapters.calling import Caller, describe
from hazegen.transforms.inputs.binding import expectation, for_pixels

OwnDegradation = Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]]

# A dataset file stores the level in one byte.
_MAX_LEVELS = 256
# Several, as a function may be random only now and then.
_TRIAL_SEEDS = 4
# A dataset file has these columns itself, so a record's entry of such a name is renamed.
_OWN_COLUMNS = (
    "clean", "degraded", "valid", "level", "mask", "source", "top", "left", "seed", "rejected",
    "crs", "transform", "checksum",
)  # fmt: skip


class CustomKind(Kind):
    """A stored file has no `functions`: it describes them, and never holds their code."""

    name = "custom"
    adjective = "degraded"

    def __init__(self, recipe: RecipeOptions, functions: OwnDegradation | None = None) -> None:
        self._functions = {} if functions is None else _by_level(functions)
        self._callers = [Caller() for _ in self._functions]
        self._shared: frozenset[str] = frozenset()
        if self._functions:
            named = (f"{name}: {describe(each)}" for name, each in self._functions.items())
            text = "; ".join(named) if isinstance(functions, Mapping) else describe(functions)
            recipe = recipe.model_copy(update={"custom": text})
        super().__init__(recipe)

    @property
    def domain(self) -> Claim:
        if self.recipe.degradation != "speckle":
            return NO_CLAIM
        own = self.recipe.claim("domain")
        of_functions = [expectation(function).domain for function in self._functions.values()]
        return decide([own, *(each for each in of_functions if each.origin is Origin.STATED)])

    @property
    def levels(self) -> Levels:
        return Levels("name", (), tuple(self._functions), tuple(range(len(self._functions))))

    def transform(self, level: int | None, info: io.ImageInfo | None) -> Any:
        function = list(self._functions.values())[level or 0]
        return for_pixels(function, info) if info else function

    def random_level_transform(self, info: io.ImageInfo | None) -> T.Degradation:
        raise InputError(
            f"The recipe was used with your own degradation, {self.recipe.custom}, which no file "
            "can hold. Use it again in Python, as in generate(..., degradation=...)."
        )

    def check_recipe(self) -> None:
        if not self._functions:
            self.random_level_transform(None)  # Raises the error that says how to give them again.
        usable = []
        if self.recipe.target != "look-pairs":
            usable = ["domain", *TargetOptions.model_fields]
        given = self.recipe.options_of(self.recipe.degradation)
        unused = [name for name in given if name not in usable]
        if unused:
            raise InputError(
                f"{unused[0]} has no effect with a degradation of your own; leave it out of the "
                "recipe."
            )

    def prepare(
        self, infos: Sequence[io.ImageInfo], tile: Tensor
    ) -> tuple[dict[str, str], list[str]]:
        """Try each function on one tile, to hash its results and find the columns to store.

        Code cannot be hashed, so a function is known by what it does to one tile.
        """
        identity = hashlib.sha256()
        notes = []
        layouts = set()
        for level, function in enumerate(self._functions.values()):
            first = self._trial(level, infos[0], tile)
            second = self._trial(level, infos[0], tile)
            layouts |= {_layout(columns) for columns in first}
            pixels = _degraded_bytes(first)
            if pixels == _degraded_bytes(second):
                identity.update(pixels)
                continue
            notes.append(
                f"The degradation {describe(function)} draws from a generator that hazegen cannot "
                "seed, so the file cannot be made again, and workers may repeat each other's "
                "draws. Draw from the global generator of torch, NumPy or Python."
            )
            warn(notes[-1])
        # Every row has the same columns, so only what all levels record is stored.
        self._shared = frozenset(name for name, _, _ in frozenset.intersection(*layouts))
        recorded = {name for name, _, _ in frozenset.union(*layouts)}
        if lost := sorted(recorded - self._shared):
            notes.append(f"Not stored, as not every sample records it alike: {', '.join(lost)}.")
        return {"the degradation": identity.hexdigest()}, notes

    def _trial(self, level: int, info: io.ImageInfo, tile: Tensor) -> list[Sample]:
        maker = self.bind(info, level)
        return [maker(tile, seed, wanted=()) for seed in range(_TRIAL_SEEDS)]

    def pair_maker(self, degradation: Any, spec: PixelSpec, **options: Any) -> PairMaker:
        call = self._callers[options["level"]]
        return CustomPairMaker(
            degradation=degradation, spec=spec, call=call, shared=self._shared, **options
        )

    def faults(self, sample: Mapping[str, Any], levels: Levels, spec: PixelSpec) -> Iterator[str]:
        if not torch.equal(sample["clean"].isfinite(), sample["degraded"].isfinite()):
            yield "The degraded image lacks pixels that the clean one has"


@dataclass(frozen=True, kw_only=True)
class CustomPairMaker(PairMaker):
    shared: frozenset[str]
    """The fields that every sample of every level has alike."""

    def degrade(self, pixels: Tensor, seed: int, generator: Generator) -> Sample:
        """Seed every generator, and check the result, even for a transform of hazegen."""
        degraded, record = self.call(self.degradation, pixels, seed)
        renamed = {
            f"record_{name}" if name in _OWN_COLUMNS else name: value.cpu()
            for name, value in record.items()
        }
        return renamed | {"clean": pixels, "degraded": degraded}

    def to_store(self, sample: Sample) -> Sample:
        return {name: sample[name] for name in (*self.shared, "level")}


def _layout(columns: Sample) -> frozenset[tuple[str, torch.Size, torch.dtype]]:
    return frozenset((name, value.shape, value.dtype) for name, value in columns.items())


def _degraded_bytes(samples: list[Sample]) -> bytes:
    return b"".join(columns["degraded"].numpy().tobytes() for columns in samples)


def _by_level(functions: OwnDegradation) -> dict[str, Any]:
    levels = dict(functions) if isinstance(functions, Mapping) else {"degraded": functions}
    if not 0 < len(levels) <= _MAX_LEVELS:
        raise InputError(f"A mapping of degradations takes 1 to {_MAX_LEVELS} levels.")
    for name, function in levels.items():
        if not isinstance(name, str) or not callable(function) or isinstance(function, type):
            raise InputError(
                "degradation takes a callable from image to image, such as an instance of a "
                f"transform, or a mapping of level names to those; got {name!r}: {function!r}."
            )
    return levels
