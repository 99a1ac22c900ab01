"""What a notebook shows."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxfields as jf
from jaxfields.numerics.notices import FieldWarning
from jaxfields.plot.figures import with_fonts

HOSTILE = "<script>$x$</script>"
WALK = np.random.default_rng(0).normal(size=4096).cumsum()


def test_users_text_stays_text():
    sheets = np.random.default_rng(0).normal(size=(6, 32, 32)).cumsum(1).cumsum(2)
    results = (
        jf.analyze(jf.Measurement(WALK, (1.0,), HOSTILE)),
        jf.compare(sheets[:3], sheets[3:], groups=(HOSTILE, "b")),
    )
    for result in results:
        assert "&lt;script&gt;<span>$</span>x" in result._repr_html_()
        assert "<script>" not in result._repr_html_()
        assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_models_plans_and_fits_are_tables():
    assert ">hurst</th>" in jf.FBF(0.25)._repr_html_()
    assert ">circulant</td>" in jf.plan(jf.FBF(0.25), jf.Grid(8))._repr_html_()
    result = jf.fit(jf.FBF(0.5), jf.empirical_variogram(WALK))
    assert f">{float(result.model.hurst):.4g}</td>" in result._repr_html_()


def test_a_character_gets_a_font_that_has_it_or_is_named():
    figure = Figure()
    text = figure.text(0, 0, "\N{MATHEMATICAL FRAKTUR CAPITAL A}")  # of matplotlib's own fonts, only STIX has it
    with_fonts(figure)
    assert len(text.get_fontfamily()) == 2
    text.set_text("\U00018b00")
    with pytest.warns(FieldWarning, match="U\\+18B00"):
        with_fonts(figure)
