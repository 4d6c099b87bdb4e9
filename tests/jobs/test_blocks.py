import numpy as np
import pytest

from hmtree.jobs.blocks import split_by_file
from hmtree.jobs.ids import NONE
from hmtree.store.manifest import Span


@pytest.mark.parametrize("first", [0, 150])
@pytest.mark.parametrize("scatter", [1, 40, 3000])
@pytest.mark.parametrize("share_of_none", [0, 0.4, 1])
def test_each_id_is_dealt_to_the_file_that_holds_it(first, scatter, share_of_none):
    rng = np.random.default_rng(scatter)
    files = [Span(first, 499), Span(0, -1), Span(500, 500), Span(501, 1999), Span(2000, 5000)]
    ids = np.arange(2500) + rng.integers(0, scatter, 2500) % 2500
    ids[rng.random(len(ids)) < share_of_none] = NONE
    expected = {f: [i for i, n in enumerate(ids) if f.low <= n <= f.high] for f in files}
    found = {file: where.tolist() for file, where in split_by_file(files, ids)}
    assert found == {file: where for file, where in expected.items() if where}
