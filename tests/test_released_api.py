"""What a release made public stays. Add a snapshot for each release, and never edit one."""

import json
from pathlib import Path

import pytest

from public_surface import surface

SNAPSHOTS = sorted((Path(__file__).parent / "data").glob("api-*.json"))


def breaks(released, current):
    for name, before in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        now = {argument: (kind, default) for argument, kind, default in current[name]}
        for place, (argument, kind, default) in enumerate(before):
            if argument not in now:
                yield f"{name} lost {argument}"
            elif default is not None and now[argument][1] != default:
                yield f"{name} changed the default of {argument}"
            elif kind.startswith("POSITIONAL") and current[name][place][:2] != [argument, kind]:
                yield f"{name} moved {argument}"
        for argument in now.keys() - {each[0] for each in before}:
            if now[argument][1] is None and not now[argument][0].startswith("VAR"):
                yield f"{name} now needs {argument}"


@pytest.mark.parametrize("snapshot", SNAPSHOTS, ids=lambda path: path.stem)
def test_every_released_name_argument_and_flag_is_still_there(snapshot):
    assert list(breaks(json.loads(snapshot.read_text()), surface())) == []


def test_each_kind_of_break_is_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]
    for changed in ({}, {"f": [a]}, {"f": [b, a]}, {"f": [a, ["b", "KEYWORD_ONLY", "2"]]}):
        assert len(list(breaks({"f": [a, b]}, changed))) == 1
    assert list(breaks({"f": [b]}, {"f": [a, b]})) == ["f now needs a"]
