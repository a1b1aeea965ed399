"""The built-in transforms obey the two hooks that a subclass overrides."""

import dataclasses

import pytest
import torch

from hazegen import metrics
from hazegen import transforms as T
from hazegen.errors import InputError
from support import clear_scene, seeded

BATCH = torch.stack([clear_scene(seed, 32) for seed in range(3)])
TRANSFORMS = {
    "haze": T.RandomHaze(shadow=0.4, noise=0.01, wavelengths="rgb"),
    "level": T.RandomHaze(level=["moderate", "dense"]),
    "hde": T.RandomHaze(hde=(0.93, 0.95)),
    "depth": T.RandomDepthHaze(),
    "cirrus": T.RandomCirrusHaze(torch.rand(40, 40, generator=seeded())),
    "cloud": T.RandomCloud(relief=1, faint_share=0.5),
    "cloud level": T.RandomCloud(level="moderate", strata="transmission"),
    "speckle": T.RandomSpeckle(looks=(1, 4)),
    "complex": T.RandomSpeckle(complex=True),
    "uniform": T.RandomUniformSpeckle(),
    "log": T.RandomLogNoise(),
    "chain": T.Chain([T.RandomCloud(), torch.sqrt]),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_rendering_a_draw_equals_a_call(transform):
    drawn = transform.draw(BATCH, seeded(3))
    assert all(len(value) == len(BATCH) for value in drawn.values())
    state = torch.get_rng_state()
    rendered = transform.render(BATCH, drawn)
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(rendered, transform(BATCH, generator=seeded(3)))


def test_the_hooks_of_a_chain_take_scaled_floats_whatever_its_full_scale():
    chain = T.Chain([T.RandomHaze(level="moderate", full_scale=255)])
    hazy = chain.render(BATCH, chain.draw(BATCH, seeded()))
    assert metrics.haze_level(metrics.hde(hazy)).tolist() == [2, 2, 2]


def test_the_maps_and_the_level_follow_what_a_subclass_draws():
    class ClearOnTheLeft(T.RandomHaze):
        def draw(self, batch, generator):
            drawn = super().draw(batch, generator)
            drawn["field"][..., :4] = 1
            return drawn | {"airlight": torch.full_like(drawn["airlight"], 0.7)}

    hazy = ClearOnTheLeft(level="moderate")(BATCH, generator=seeded())
    assert torch.equal(hazy[..., :4], BATCH[..., :4])
    assert metrics.haze_level(metrics.hde(hazy)).tolist() == [2, 2, 2]


def test_a_subclass_may_leave_the_density_to_the_base_class():
    class EvenHaze(T.RandomHaze):
        def draw(self, batch, generator):
            return {"field": torch.full_like(batch[:, :1], 0.5), "airlight": torch.ones(3, 3)}

    torch.testing.assert_close(EvenHaze(density=2)(BATCH), 0.25 * BATCH + 0.75)


@pytest.mark.parametrize("kind", [T.RandomHaze, T.RandomCloud])
def test_options_are_dataclass_fields_that_a_subclass_can_extend(kind):
    @dataclasses.dataclass(kw_only=True, eq=False, repr=False)
    class Dimmed(kind):
        dimming: float = 0.5

        def render(self, batch, record):
            return self.dimming * super().render(batch, record)

    dimmed = dataclasses.replace(Dimmed(shadow=0.3), dimming=0.25)
    expected = kind(shadow=0.3)(BATCH, generator=seeded()) / 4
    torch.testing.assert_close(dimmed(BATCH, generator=seeded()), expected)
    with pytest.raises(InputError, match="shadow must be"):
        Dimmed(shadow=2)


@pytest.mark.parametrize("kind", [T.RandomHaze, T.RandomCloud])
def test_an_option_can_be_learned(kind):
    haze = kind(density=torch.nn.Parameter(torch.tensor(0.5)))
    haze(BATCH, generator=seeded()).sum().backward()
    assert dict(haze.named_parameters())["density"].grad > 0


def test_every_strength_of_log_noise_takes_a_range():
    ranges = {"sigma": (0.1, 0.2), "outliers": (0.01, 0.02), "outlier_db": (10, 20)}
    drawn = T.RandomLogNoise(**ranges).draw(BATCH, seeded())
    for name, (low, high) in ranges.items():
        assert low <= drawn[name].min() < drawn[name].max() <= high
    with pytest.raises(InputError, match="low, high"):
        T.RandomLogNoise(outlier_db=(20, 10))


@pytest.mark.parametrize("kind", [T.RandomHaze, T.RandomCloud])
def test_a_level_is_solved_through_the_maps_that_a_subclass_makes(kind):
    class ClearOnTheLeft(kind):
        def make_maps(self, layers, record, density):
            maps = super().make_maps(layers, record, density)
            clear = super().make_maps(layers, record, torch.zeros_like(density))
            is_left = torch.arange(32) < 4
            return {name: clear[name].where(is_left, maps[name]) for name in maps}

    haze = ClearOnTheLeft(level="thin", strata="transmission")
    record = haze.degrade(BATCH, generator=seeded()).record
    assert (record["transmission"][..., :4] == 1).all()
    assert all(0.7 < each.mean() < 0.9 for each in record["transmission"])
