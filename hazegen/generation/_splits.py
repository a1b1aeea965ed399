"""Sharing samples and ground between train, val and test."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

from hazegen._core.seeds import derive_seed
from hazegen.store.format import SPLITS

from ._plan import Region


def split_counts(total: int, shares: Sequence[float]) -> dict[str, int]:
    """Whole numbers that sum to `total`, by largest remainder."""
    weights = [Fraction(str(share)) for share in shares]
    exact = [total * weight / sum(weights) for weight in weights]
    counts = [int(part) for part in exact]
    for index in sorted(range(3), key=lambda i: counts[i] - exact[i])[: total - sum(counts)]:
        counts[index] += 1
    return dict(zip(SPLITS, counts, strict=True))


def deal(
    regions: Sequence[Region], shares: Mapping[str, float], ceilings: Sequence[float], seed: int
) -> dict[str, list[Region]] | None:
    """Give each split its share of the regions, or None if some split would lack a level.

    Regions are dealt from the clearest class on, so that each split has its share of each class.

    Args:
        ceilings: The highest HDE that serves for each level, rising.
    """

    def order(region: Region) -> tuple[int, int]:
        beyond = sum(region.haze > ceiling for ceiling in ceilings)
        return beyond, derive_seed(seed, region.scene, region.top, region.left)

    usable = sorted((region for region in regions if region.haze <= ceilings[-1]), key=order)
    if sum(region.haze <= ceilings[0] for region in usable) < len(shares):
        return None
    dealt: dict[str, list[Region]] = {split: [] for split in shares}
    for region in usable:
        neediest = min(shares, key=lambda s: (bool(dealt[s]), (len(dealt[s]) + 0.5) / shares[s]))
        dealt[neediest].append(region)
    return {split: sorted(members) for split, members in dealt.items()}
