"""How results are shown in a notebook or by `print`."""

from dataclasses import replace

import numpy as np
import pytest

from neus_jax.analysis.results import Estimate, Fields
from neus_jax.analysis.shooting import Shooting
from neus_jax.committor.training import Fit
from neus_jax.regions.axis import Axis

MARKUP = "<b>&"


def test_results_show_each_estimate_and_warning(closed):
    results = replace(closed, rate_ab=Estimate(0.25, 0.125, 0.5), warnings=(MARKUP,), notes=("cliffs",))
    assert "rate_ab: 0.25 (0.125 to 0.5)" in str(results).splitlines()
    assert str(results).splitlines()[-2:] == [f"Warning: {MARKUP}", "Note: cliffs"]
    html = results._repr_html_()
    assert "<td>Rate constant A→B</td><td>0.25</td><td>0.125 to 0.5</td>" in html
    assert "Warning: &lt;b&gt;&amp;" in html and MARKUP not in html


@pytest.mark.parametrize(
    "result",
    [
        Estimate(reason=MARKUP),
        Fields((Axis(MARKUP),), (np.arange(3.0),), {"probability": np.ones(2)}),
        Shooting(MARKUP, (0.4, 0.6), 4, np.arange(2), np.full(2, 0.5), np.array([1, 3])),
        Fit(None, 0.1, 0.2, 0.3, {MARKUP: 0.5}, np.zeros((1, 2))),
    ],
    ids=lambda result: type(result).__name__,
)
def test_a_users_text_is_shown_and_not_read_as_markup(result):
    assert "&lt;b&gt;&amp;" in result._repr_html_() and MARKUP not in result._repr_html_()
