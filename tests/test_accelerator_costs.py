"""The memory, the operator calls and the random draws of work on an accelerator."""

import pytest
import torch

from hazegen import functional as F
from hazegen import transforms as T
from hazegen._core import pieces
from hazegen._core.tensors import constants
from hazegen.transforms.haze import levels
from support import clear_scene, landscape, seeded


def test_the_stand_in_has_the_rules_of_an_accelerator(stand_in):
    there = torch.ones(3, device=stand_in.device)
    with pytest.raises(RuntimeError, match="same device"):
        there + torch.ones(3)
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(3)[there > 0]
    with pytest.raises(TypeError, match="float64"):
        there.double()
    with pytest.raises(RuntimeError, match="numpy"):
        there.numpy()
    with pytest.raises(RuntimeError, match="generator of another device"):
        torch.rand(3, device=stand_in.device, generator=seeded())
    assert (there * torch.tensor(2.0)).tolist() == [2, 2, 2]


@pytest.mark.parametrize("transform", [T.RandomHaze(), T.RandomCloud(), T.RandomSpeckle(looks=2.5)])
def test_a_transform_draws_from_the_generator_of_the_device(transform, stand_in):
    image = clear_scene(0, 16).to(stand_in.device)
    state_of_cpu = torch.get_rng_state()
    stand_in.generator.manual_seed(5)
    first = transform(image)
    assert not torch.equal(first, transform(image))
    given = torch.Generator(stand_in.device).manual_seed(5)
    assert torch.equal(first, transform(image, generator=given))
    assert torch.equal(state_of_cpu, torch.get_rng_state())


def test_only_cuda_gets_constants_without_waiting(stand_in, monkeypatch):
    like, copies = torch.ones(1, device=stand_in.device), []
    monkeypatch.setattr(torch.Tensor, "to", lambda *_, non_blocking: copies.append(non_blocking))
    constants([1.0, 2.0], like)
    assert copies == [False]


@pytest.mark.slow
def test_the_solver_stops_early_with_the_result_of_all_its_steps(stand_in, monkeypatch):
    batch = torch.stack([clear_scene(seed, 24) for seed in range(3)]).to(stand_in.device)

    def solved():
        stand_in.calls.clear()
        sample = T.RandomHaze(level=["thin", "dense"]).degrade(batch, generator=seeded())
        return sample.record["density"].cpu(), stand_in.calls.total()

    density, calls = solved()
    monkeypatch.setattr(levels, "can_read", lambda tensor: False)
    density_of_all_steps, all_calls = solved()
    torch.testing.assert_close(density, density_of_all_steps)
    assert calls < all_calls / 2


def speckled(*shape):
    ground = landscape().reflectivity[0].repeat(1, 6)[: shape[-2], : shape[-1]]
    return F.add_speckle(ground.expand(shape), looks=2, generator=seeded())


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "piece_side"), [((2, 2, 32, 40), 150), ((1, 1, 32, 560), 550)])
def test_despeckling_in_pieces_changes_nothing(shape, piece_side, stand_in, monkeypatch):
    monkeypatch.setattr(pieces, "_PIECE_SIDE", piece_side)
    image = speckled(*shape)
    image[0, 0, 10:20, 10:30] = torch.nan
    options = {"looks": torch.arange(2.0, 2 + len(image))}
    found = F.despeckle(image.to(stand_in.device), **options).cpu()
    expected = F.despeckle(image, **options)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0, equal_nan=True)


@pytest.mark.slow
def test_despeckle_stays_within_two_gibibytes(stand_in):
    F.despeckle(stand_in.without_values((12, 2, 256, 256), torch.float32), looks=4, correlation=0.4)
    assert stand_in.peak_bytes < 2 << 30


def test_a_large_batch_is_cut_into_bands_and_tiles(stand_in):
    shapes = []

    def noted(tile, valid):
        shapes.append(tile.shape)
        return tile

    batch = stand_in.without_values((2, 2, 5000, 3000), torch.float32)
    result = pieces.by_bands(lambda band: pieces.by_tiles(noted, band, None, 136), batch)
    assert result.shape == batch.shape
    assert max(shape.numel() for shape in shapes) <= 2048**2
