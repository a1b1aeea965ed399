"""Recipe files as they are saved, damaged and overdone."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hazegen import datasets as D
from hazegen.errors import InputError
from hazegen.recipes.toml import shipped_recipes

SHIPPED = st.sampled_from(sorted(shipped_recipes().values()))


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("recipe") / "a.toml"

    def load(data):
        path.write_bytes(data)
        return D.load_recipe(path)

    return load


@given(
    SHIPPED,
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_unicode_and_line_ending_gives_the_same_recipe(load, path, encoding, ending):
    text = path.read_text("utf-8") + "# forêt, 숲\n"
    assert load(text.replace("\n", ending).encode(encoding)) == D.load_recipe(path)


@pytest.mark.slow
@settings(max_examples=200)
@given(SHIPPED, st.integers(0, 2000), st.integers(0, 9), st.binary(max_size=3))
def test_a_damaged_recipe_is_read_or_refused_by_name(load, path, start, lost, added):
    data = path.read_bytes()
    start %= len(data)
    try:
        load(data[:start] + added + data[start + lost :])
    except InputError as error:
        assert "a.toml" in str(error)


@pytest.mark.parametrize(
    "value",
    ["9" * 400, f"[{'9' * 400}]", "0x" + "f" * 5000, "-1e308", "nan", "[]", "[[]]", '""',
     "2020-01-01", "[{a = 1}]", '"~nobody-at-all/a"', '"\\u0000"'],
    ids=lambda value: value[:12],
)  # fmt: skip
def test_no_value_of_any_option_gives_a_traceback(load, value):
    for name in D.Recipe.model_fields:
        with suppress(InputError):
            load(f"{name} = {value}".encode())


@pytest.mark.parametrize(
    "text, limit",
    [
        ("tile = " + "[" * 3000 + "]" * 3000, "nesting"),
        ("a." * 50_000 + "a = 1", "nesting"),
        ("seed = " + "1" * 9000, "digits"),
        ("#" * (1 << 21), "1 MiB"),
        ("[[skies]]\n" * 5000, "limit is 4096"),
        (f"looks = {list(range(1, 5000))}", "limit is 4096"),
        ('bands = "1-4000,1-4000"', "limit is 4096"),
    ],
    ids=lambda value: value[:12],
)
def test_an_absurd_recipe_is_refused_with_its_limit(load, text, limit):
    with pytest.raises(InputError, match=limit) as refusal:
        load(text.encode())
    assert len(str(refusal.value)) < 500
