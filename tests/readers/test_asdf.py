import asdf
import numpy as np
import pytest
import yaml

from hmtree.readers.asdf import AsdfFile, _plain_data, _TreeLoader

ROWS = np.arange(30_000, dtype=">i4").reshape(-1, 3)


def write(path, data, **options):
    asdf.AsdfFile({"header": {"BoxSize": 1.0, "Redshifts": [1.0, 0.5]}, "data": data}).write_to(
        path, **options
    )
    content = path.read_bytes()
    return content[: content.index(b"\nheader:\n")]


def test_plain_arrays_are_described_as_yaml_describes_them(tmp_path):
    data = {"N": np.zeros(0, "u4"), "x_L2com": ROWS, "y": np.ones((4, 2, 5), "f4")}
    text = write(tmp_path / "a.asdf", data)
    assert _plain_data(text) == {"data": yaml.load(text, _TreeLoader)["data"]}
    assert _plain_data(text + b"\n    offset: 60") is None


@pytest.mark.parametrize("other", [ROWS, {"nested": ROWS + 1}, "text"])
def test_any_other_data_is_left_to_yaml(tmp_path, other):
    assert _plain_data(write(tmp_path / "a.asdf", {"N": ROWS, "other": other})) is None
    with AsdfFile(tmp_path / "a.asdf") as file:
        np.testing.assert_array_equal(file.array("N").read(), ROWS)


def test_any_rows_are_read_from_an_array_of_many_frames(tmp_path):
    options = {"all_array_compression": "blsc"}
    write(
        tmp_path / "a.asdf",
        {"N": ROWS},
        **options,
        compression_kwargs={"compression_block_size": 4096},
    )
    with AsdfFile(tmp_path / "a.asdf") as file:
        array = file.array("N", verify=True)
        assert len(array._frames) > 20
        spans = np.sort(np.random.default_rng(0).integers(0, len(ROWS), (50, 2))).tolist()
        for start, stop in [(0, len(ROWS)), (1024, 2048), (7, 7), *spans]:
            np.testing.assert_array_equal(array.read(start, stop), ROWS[start:stop])
