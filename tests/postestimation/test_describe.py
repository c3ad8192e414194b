"""Summary statistics of categories."""

import pickle

import numpy as np
import pytest

from tests.helpers import fit


@pytest.mark.parametrize("term", ["area", "C(area)", "Q('an area')"])
def test_every_category_has_its_share(data, term):
    data["area"] = np.array(["East", "North", "West", ""])[data.district % 4]
    data["an area"] = data.area
    votes = data.dropna().query("approve == 1 and area != ''")
    shares = votes.area.value_counts(normalize=True).sort_index()
    res = fit(data, f"price ~ approve + {term} | vote_margin", window=(0, 0))
    for described in (
        res.describe(term),
        res.describe(),
        pickle.loads(pickle.dumps(res)).describe(),
    ):
        means = described.summary_frame().xs(("all", "treated"), level=[1, 2])["mean"]
        np.testing.assert_allclose(means[-3:], shares)
        assert means.index[-3].endswith(("[T.East]", "[the rest]"))
    assert res.describe().summary_frame().index.unique("term")[2].endswith("[T.East]")
    assert res.balance(term).test.df == 2
