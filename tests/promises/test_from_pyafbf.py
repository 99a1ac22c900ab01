import pytest

from benchmarks.peers import RECIPE_CASES, recipe_error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::afbf", "ignore:the matrix subclass")
@pytest.mark.parametrize("case", RECIPE_CASES)
def test_the_recipe_on_the_page_gives_pyafbf_s_variogram(case):
    pytest.importorskip("afbf")
    assert recipe_error(*RECIPE_CASES[case]) < (1e-3 if "Fourier" in case else 1e-5)
