"""Train a small restoration network within minutes on a CPU, from a dataset or on the fly.

python scripts/train.py pairs.h5
python scripts/train.py FOLDER --degradation speckle
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate
from torch.utils.data import DataLoader, Dataset, random_split
from torchvision import tv_tensors
from torchvision.transforms import v2

from hazegen import datasets as D
from hazegen import metrics
from hazegen import transforms as T
from hazegen.errors import InputError

Pair = tuple[Tensor, Tensor]
Encode = Callable[[dict[str, Tensor]], Pair]


class SmallUNet(nn.Module):
    """Four scales, and a residual output that starts as the identity."""

    def __init__(self, bands: int, widths: tuple[int, ...] = (12, 24, 32, 48)) -> None:
        super().__init__()

        def block(inputs: int, outputs: int, stride: int) -> nn.Module:
            first = nn.Conv2d(inputs, outputs, 3, stride, 1, padding_mode="replicate")
            second = nn.Conv2d(outputs, outputs, 3, 1, 1, padding_mode="replicate")
            return nn.Sequential(first, nn.LeakyReLU(0.1), second, nn.LeakyReLU(0.1))

        steps = list(itertools.pairwise(widths))
        self.down = nn.ModuleList([block(bands, widths[0], 1), *(block(a, b, 2) for a, b in steps)])
        self.up = nn.ModuleList(block(a + b, a, 1) for a, b in reversed(steps))
        self.head = nn.Conv2d(widths[0], bands, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, image: Tensor) -> Tensor:
        skips, features = [], (image - 0.5).contiguous(memory_format=torch.channels_last)
        for block in self.down:
            skips.append(features := block(features))
        for block, skip in zip(self.up, reversed(skips[:-1]), strict=True):
            features = block(torch.cat([skip, interpolate(features, skip.shape[-2:])], 1))
        return image + self.head(features)


def optical(batch: dict[str, Tensor]) -> Pair:
    return batch["degraded"], batch["clean"]


def radar(domain: str) -> Encode:
    """Amplitudes relative to each speckled tile's mean, so that the scale does not matter."""

    def encode(batch: dict[str, Tensor]) -> Pair:
        pair = torch.stack(optical(batch))
        if domain != "amplitude":
            pair = 10 ** (pair / 20) if domain == "db" else pair.relu().sqrt()
        pair = pair * batch["valid"]
        speckled, clean = pair / (3 * pair[0].mean((1, 2, 3), keepdim=True).clamp_min(1e-20))
        return speckled, clean

    return encode


def endless(pairs: Dataset, batch_size: int) -> Iterator[dict[str, Tensor]]:
    loader = DataLoader(pairs, batch_size, shuffle=True)
    while True:
        yield from loader


def train(
    pairs: Dataset, *, steps: int, seed: int, encode: Encode = optical, device: str = "cpu"
) -> nn.Module:
    torch.manual_seed(seed)
    bands, height, width = pairs[0]["clean"].shape
    model = SmallUNet(bands).to(device, memory_format=torch.channels_last)
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-3, total_steps=max(steps, 10))
    geometry = v2.Compose([v2.RandomCrop(min(96, height, width)), v2.RandomHorizontalFlip()])
    for batch in itertools.islice(endless(pairs, 8), steps):
        cropped = geometry([tv_tensors.Image(x) for x in (*encode(batch), batch["valid"])])
        degraded, clean, valid = (x.as_subclass(Tensor).to(device) for x in cropped)
        loss = ((model(degraded) - clean).abs() * valid).mean()
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return model.cpu().eval()


@torch.no_grad()
def mean_psnr(model: Callable[[Tensor], Tensor], pairs: Dataset, encode: Encode) -> float:
    scores = []
    for batch in DataLoader(pairs, 8):
        degraded, clean = encode(batch)
        scores.append(metrics.psnr(model(degraded), clean.where(batch["valid"], torch.nan)))
    return torch.cat(scores).mean().item()


def load(arguments: argparse.Namespace) -> tuple[Dataset, Dataset, Encode]:
    if arguments.source.suffix == ".h5":
        pairs, held_out = (D.HDF5Pairs(arguments.source, split) for split in ("train", "val"))
        kind, domain = pairs.recipe["degradation"], pairs.recipe["domain"]
    else:
        kind, domain = arguments.degradation, arguments.domain
        reading = {"domain": domain} if kind == "speckle" else {}
        tiles = D.ImageTiles(arguments.source, tile=arguments.tile, **reading)
        held, degradation = max(1, len(tiles) // 10), T.RandomHaze()
        if kind == "speckle":
            degradation = T.RandomSpeckle(looks=(1, 4), domain=domain)
        parts = random_split(tiles, [len(tiles) - held, held], torch.Generator().manual_seed(0))
        pairs = D.PairedDataset(parts[0], degradation, seed=arguments.seed, fresh=True)
        held_out = D.PairedDataset(parts[1], degradation, seed=-1, fixed=True)
    if not (len(pairs) and len(held_out)):
        raise InputError(f"{arguments.source} needs both training and validation samples.")
    return pairs, held_out, optical if kind == "haze" else radar(domain)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source", type=Path, help="an .h5 dataset, or clean images")
    parser.add_argument("--degradation", choices=["haze", "speckle"], default="haze")
    parser.add_argument("--domain", choices=["intensity", "amplitude", "db"], default="intensity")
    parser.add_argument("--tile", type=int, default=128)
    parser.add_argument("--steps", type=int, default=800)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--save", type=Path, help="where to keep the weights")
    arguments = parser.parse_args()
    try:
        pairs, held_out, encode = load(arguments)
    except InputError as error:
        parser.error(str(error))
    model = train(
        pairs, steps=arguments.steps, seed=arguments.seed, encode=encode, device=arguments.device
    )
    before, after = (mean_psnr(f, held_out, encode) for f in (nn.Identity(), model))
    print(f"Validation PSNR: {before:.2f} dB degraded, {after:.2f} dB restored")
    if arguments.save:
        torch.save(model.state_dict(), arguments.save)


if __name__ == "__main__":
    main()
