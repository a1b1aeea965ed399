import shutil

import pytest

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import io
from hazegen import scenes as S
from hazegen.errors import HazegenWarning, InputError
from support import landscape


@pytest.mark.parametrize(
    "name, options",
    [
        ("haze", {"level": "dense", "seed": 3}),
        ("haze", {"recipe": "realistic-rgb"}),
        ("speckle", {"looks": 4}),
        ("despeckle", {"method": "lee", "window": 3}),
    ],
)
def test_python_writes_what_the_command_writes(scenes, tmp_path, run, name, options):
    source, flags = scenes / "scene0.png", [f"--{key}={value}" for key, value in options.items()]
    printed = run(name, source, tmp_path / "a.png", *flags)
    (result,) = getattr(S, name)(source, tmp_path / "b.png", **options)
    assert result.files[0].read_bytes() == (tmp_path / "a.png").read_bytes() != source.read_bytes()
    assert ", ".join(result.remarks) in printed


def test_a_bad_file_is_skipped_with_a_warning(scenes, tmp_path):
    shutil.copytree(scenes, tmp_path / "in")
    (tmp_path / "in/bad.png").write_bytes(b"?")
    with pytest.warns(HazegenWarning, match=r"Skipped.*bad\.png"):
        S.haze(tmp_path / "in", tmp_path / "out", recipe=D.Recipe(blur=1), level="dense")
    assert [score.level for score in S.hde(tmp_path / "out")] == ["dense"] * 10


def test_waterline_lists_its_files(tmp_path):
    io.write_image(tmp_path / "a.tif", F.add_speckle(landscape(0).reflectivity, looks=4))
    (result,) = S.waterline(tmp_path / "a.tif", tmp_path / "out", domain="intensity")
    assert set(result.files) == set((tmp_path / "out").iterdir()) and len(result.files) == 4


def test_an_unknown_option_is_refused(scenes, tmp_path):
    with pytest.raises(InputError, match="Did you mean 'density'"):
        S.haze(scenes, tmp_path, densty=1)
