from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.utils.class_weight import compute_class_weight

from sk_wbn import compute_class_weights

Y = np.repeat(["b", "c", "a"], [90, 9, 1])


@pytest.mark.parametrize("scheme", ["icf", "balanced", "auto"])
def test_icf_is_n_over_n_k_in_label_order(scheme):
    weights = compute_class_weights(Y, scheme)
    assert_allclose(weights, [100, 100 / 90, 100 / 9])
    assert_allclose(weights, 3 * compute_class_weight("balanced", classes=np.unique(Y), y=Y))


@pytest.mark.parametrize("beta", [1e-300, 0.5, 0.9999, 1 - 1e-12])
def test_cbl_matches_exact_arithmetic(beta):
    counts = [1, 7, 10**9]
    with localcontext(prec=60):
        exact = [float((1 - Decimal(beta)) / (1 - Decimal(beta) ** n)) for n in counts]
    weights = compute_class_weights([0, 1, 2], "cbl", beta=beta, sample_weight=counts)
    assert_allclose(weights, exact, rtol=1e-13)


@pytest.mark.parametrize(
    ("end", "near", "limit"), [(0, 1e-14, [1, 1, 1]), (1, 1 - 1e-14, [1, 1 / 90, 1 / 9])]
)
def test_cbl_runs_continuously_from_no_weighting_to_icf(end, near, limit):
    for beta in (end, near):
        assert_allclose(compute_class_weights(Y, "auto", beta=beta), limit, rtol=1e-10)


def test_the_default_beta_is_the_papers():
    assert_allclose(compute_class_weights(Y, "cbl"), compute_class_weights(Y, "cbl", beta=0.99))


def test_counts_are_weighted():
    assert_allclose(compute_class_weights([0, 0, 1, 2], sample_weight=[1, 5, 2, 0]), [8 / 6, 4, 0])


def test_a_dict_or_none():
    assert compute_class_weights(Y, {"c": 5}).tolist() == [1, 1, 5]
    assert compute_class_weights(Y, None).tolist() == [1, 1, 1]


@pytest.mark.parametrize("scheme", ["icf", None, {"a": 2}])
def test_an_ignored_beta_warns(scheme):
    with pytest.warns(UserWarning, match="beta=0.9 has no effect"):
        compute_class_weights(Y, scheme, beta=0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "focal"}, "must be one of.*'focal'"),
        ({"beta": 1.5}, r"beta must be a number in \[0, 1\]"),
        ({"beta": np.nan}, "beta must be"),
        ({"scheme": {"z": 1}}, r"no label of y: \['z'\]"),
        ({"scheme": {"a": -1}}, "positive, finite"),
        ({"scheme": {"a": 0}}, "positive, finite"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        compute_class_weights(Y, **options)
