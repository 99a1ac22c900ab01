import numpy as np
import pytest
import scipy

from jaxfields.workflows.groups.statistics import adjusted, differences, roc_area

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("paired", [False, True])
def test_tests_intervals_and_areas_match_scipy(paired):
    cases, controls = RANDOM.normal(0.5, 2, (9, 3)).round(1), RANDOM.normal(size=(9 if paired else 14, 3)).round(1)
    for found, one, other in zip(differences(cases, controls, paired), cases.T, controls.T, strict=True):
        test = scipy.stats.ttest_rel(one, other) if paired else scipy.stats.ttest_ind(one, other, equal_var=False)
        np.testing.assert_allclose([found.p_value, *found.interval], [test.pvalue, *test.confidence_interval()], 1e-7)
        np.testing.assert_allclose(found.sds, [scipy.stats.tstd(one), scipy.stats.tstd(other)])
        assert found.auc == scipy.stats.mannwhitneyu(one, other).statistic / (len(one) * len(other))


@pytest.mark.parametrize("paired", [False, True])
def test_the_adjustment_counts_only_independent_measures(paired):
    cases, controls = RANDOM.normal(size=(2, 200, 4))
    cases += controls.mean(0) - cases.mean(0) + [0.22, 0, 0, 0]
    raw = differences(cases, controls, paired)[0].p_value
    error = 4 * np.sqrt(0.1 / 4000)
    assert abs(adjusted(cases, controls, paired)[0] - (1 - (1 - raw) ** 4)) < error  # Šidák's exact value
    copies = [0] * 4
    assert abs(adjusted(cases[:, copies], controls[:, copies], paired)[0] - raw) < error


def test_a_huge_difference_keeps_its_tiny_p_value_and_an_open_interval():
    found = differences(RANDOM.normal(50, 1, (4, 2)), RANDOM.normal(size=(4, 2)), False)[0]
    assert found.p_value <= found.p_adjusted < 1e-5
    assert 0.5 < found.auc_interval[0] < 0.9
    assert found.auc == found.auc_interval[1] == 1


def test_equal_groups_give_one():
    rows = RANDOM.normal(size=(5, 2))
    assert {found[4:6] for paired in (False, True) for found in differences(rows, rows, paired)} == {(1, 1)}


@pytest.mark.parametrize("shift", [0, 1, 2])
def test_the_interval_of_the_area_covers(shift):
    truth = scipy.stats.norm.cdf(shift / np.sqrt(2))
    bounds = np.array([roc_area(RANDOM.normal(shift, 1, 15), RANDOM.normal(size=25))[1] for _ in range(1500)])
    # Such intervals are a little wide for high areas.
    assert 0.95 - 4 * np.sqrt(0.95 * 0.05 / 1500) < np.mean((bounds[:, 0] < truth) & (truth < bounds[:, 1])) < 0.99


@pytest.mark.slow
def test_false_findings_keep_their_level_when_the_smaller_group_is_the_more_scattered():
    mixing = np.eye(8) + 0.5
    studies = ((2 * RANDOM.normal(size=(12, 8)) @ mixing, RANDOM.normal(size=(40, 8)) @ mixing) for _ in range(1000))
    found = sum(adjusted(cases, controls, False).min() < 0.05 for cases, controls in studies)
    assert scipy.stats.binomtest(found, 1000, 0.05).pvalue > 1e-3
