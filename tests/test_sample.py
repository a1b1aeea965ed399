"""Code that handles samples knows their fields from the schema alone."""

import h5py
import numpy as np
import pytest
import torch
from torchvision.transforms import v2

from hazegen import datasets as D
from hazegen import sample as declared
from hazegen import transforms as T
from hazegen.sample import Role, Schema, float_pair
from support import clear_scene, seeded, write_geotiff

IMAGE = torch.zeros(3, 8, 6)


@pytest.mark.parametrize(
    ("name", "value", "role", "axes"),
    [
        ("degraded2", IMAGE, Role.IMAGE, "CHW"),
        ("1.degraded2", IMAGE, Role.MAP, "CHW"),
        ("mask", IMAGE[:1], Role.LABEL, "NHW"),
        ("height", IMAGE[0], Role.MAP, "HW"),
        ("normals", torch.zeros(8, 6, 3), Role.MAP, "HWC"),
        ("boxes", torch.zeros(5, 4), Role.VALUE, "NN"),
        ("band_offsets", torch.zeros(8, 6), Role.VALUE, "CN"),
        ("transmission", torch.zeros(()), Role.VALUE, ""),
        ("name", "a.tif", Role.VALUE, ""),
    ],
)
def test_a_field_is_as_declared_or_else_as_its_shape_says(name, value, role, axes):
    schema = Schema.of({name: value, "degraded": IMAGE, "clean": IMAGE})
    assert schema[name][:2] == (role, axes) and schema.target == "clean"


def test_a_pair_is_floats_with_nan_whatever_it_is_stored_as():
    valid = torch.tensor([[[True, False]]])
    looks = {"degraded": torch.tensor([[[51, 0]]], dtype=torch.uint8), "degraded2": valid / 2}
    given, target = float_pair(looks | {"valid": valid})
    np.testing.assert_allclose(torch.cat([given, target]).flatten(), [0.2, np.nan, 0.5, np.nan])


class WithGlare(T.Degradation):
    def draw(self, batch, generator):
        return {"glare": batch + 0.5}

    def render(self, batch, record):
        return batch / 2


def test_one_declaration_makes_a_field_an_image_everywhere(tmp_path, monkeypatch):
    monkeypatch.setitem(declared.FIELDS, "glare", declared.FIELDS["degraded"])
    pixels = 0.4 * clear_scene(0, 32)
    pixels[:, :2] = torch.nan
    path = write_geotiff(tmp_path / "a.tif", pixels.numpy())
    recipe = D.Recipe(samples=1, tile=32, splits=(1, 0, 0))
    D.generate(path, tmp_path / "a.h5", recipe, degradation=WithGlare())

    live = D.PairedDataset([pixels], WithGlare())
    stored = D.HDF5Pairs(tmp_path / "a.h5", geometry=v2.RandomVerticalFlip(1))
    expected = (pixels + 0.5).nan_to_num()
    assert torch.equal(live[0]["glare"], expected)
    assert torch.equal(stored[0]["glare"], expected.flip(1))
    titles = [axes.get_title() for axes in stored.plot(stored[0]).axes]
    assert titles == ["clean", "degraded", "glare"]
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["train/glare"].attrs["scale"] == 1
    D.export(tmp_path / "a.h5", tmp_path / "out")
    assert (tmp_path / "out/train/glare/0000000.tif").exists()


def test_scores_leave_out_what_is_not_valid():
    clean = torch.rand(3, 16, 16, generator=seeded())
    valid = torch.ones(1, 16, 16, dtype=torch.bool)
    valid[:, :4] = False
    degraded = (clean + 0.1).where(valid, 5)
    pairs = [{"clean": clean, "degraded": degraded, "valid": valid}]
    assert D.evaluate(lambda x: x, pairs).overall["psnr"] == pytest.approx(20, abs=0.01)
