"""Surveys that overlap in threads, as on a Dask worker, each keep their own notes."""

import threading
from concurrent.futures import ThreadPoolExecutor

from hazegen import datasets as D
from hazegen._core.warning import warn
from hazegen.recipes.kinds.haze import HazeKind


def test_overlapping_surveys_keep_their_notes_apart(scenes, tmp_path, monkeypatch):
    together = threading.Barrier(2, timeout=60)

    def remark_on(kind, info):
        together.wait()
        warn(f"A remark on {info.path.stem}.")
        together.wait()

    def remarks_of(name):
        recipe = D.Recipe(samples=1, tile=32, splits=(1, 0, 0), density=1)
        summary = D.generate(scenes / f"{name}.png", tmp_path / f"{name}.h5", recipe, workers=1)
        return [note for note in summary.notes if "remark" in note]

    monkeypatch.setattr(HazeKind, "check_source", remark_on)
    with ThreadPoolExecutor(2) as threads:
        found = list(threads.map(remarks_of, ["scene0", "scene1"]))
    assert found == [["A remark on scene0."], ["A remark on scene1."]]
