import numpy as np
import pytest

from crownwise.core.io.model_files import read_model, write_model
from crownwise.core.runtime import limits
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.runtime.json_fields import JsonField


def test_a_round_trip_keeps_every_bit(tmp_path):
    weights = np.random.default_rng(0).normal(size=(3, 4))
    write_model(tmp_path / "m.json", "biomass", {"weights": weights, "error": np.nan, "name": "é<"})
    model = read_model(tmp_path / "m.json", "biomass")
    assert np.array_equal(model["weights"].array(None, 4), weights)
    assert np.isnan(model["error"].number_or_nan())
    assert model["name"].text() == "é<"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "damaged"),
        (b"\x80\x04pickle", "damaged"),
        (b"[" * 100_000, "damaged"),
        (b"[1]", "not a Crownwise model"),
        (b'{"format": 99, "kind": "detector"}', "newer Crownwise"),
        (b'{"format": true, "kind": "detector"}', "'format'"),
        (b'{"format": 1, "kind": "biomass"}', "from trainbiomass"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "m.json").write_bytes(content)
    with pytest.raises(CrownwiseError, match=message):
        read_model(tmp_path / "m.json", "detector")


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "m.json").open("wb") as file:
        file.truncate(limits.MAX_MODEL_BYTES + 1)
    with pytest.raises(CrownwiseError, match="100 MB"):
        read_model(tmp_path / "m.json", "detector")


@pytest.mark.parametrize(
    "value", [None, 3, "12", [[1], [1, 2]], [1, None], ["1"], [float("nan")], [10**400], [[1]]]
)
def test_only_plain_numbers_make_an_array(value):
    with pytest.raises(CrownwiseError, match="should hold n numbers"):
        JsonField(value).array(None)
