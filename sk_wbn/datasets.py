"""A synthetic table to try the package on."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._utils._arrays import draw_seed
from sk_wbn._utils._display import optional

__all__ = ["make_payments"]

_GOODS = ("shoes", "coffee", "books", "headphones", "gift card", "tickets", "lamp", "toys")
_DETAILS = ("blue", "large", "used", "spare", "boxed", "express", "family", "winter", "small")
_N_MERCHANTS = 60  # Fact: of the made-up world.


def make_payments(
    n_samples: int = 10_000, *, random_state: int | np.random.RandomState | None = None
) -> tuple[Any, NDArray[np.str_]]:
    """Make up card payments as ``read_csv`` would leave them. About 4% are fraud.

    Amounts and times are text, the merchant is an integer code, some account ages are
    ``"unknown"``, and the basket is free text. Fraud is likelier for large amounts, at night, on
    the web, at some merchants, from new accounts and with gift cards. Those rules are the same for
    every seed, so a second call gives new rows to test on. It needs pandas.

    Parameters
    ----------
    n_samples : int, default=10_000
        The number of payments.
    random_state : int, RandomState or None, default=None
        Seeds the draw.

    Returns
    -------
    X : pandas.DataFrame of shape (n_samples, 6)
        The payments, in no order.
    y : ndarray of shape (n_samples,)
        ``"fraud"`` or ``"ok"``.

    Examples
    --------
    >>> from sk_wbn.datasets import make_payments
    >>> X, y = make_payments(1000, random_state=0)
    >>> list(X.columns)
    ['amount', 'time', 'channel', 'merchant', 'account age', 'basket']
    """
    pandas = optional("pandas", "make_payments")
    if not isinstance(n_samples, Integral) or n_samples < 1:
        raise ValueError(f"n_samples must be a positive integer. Got {n_samples!r}.")
    rows, labels = _payment_rows(n_samples, draw_seed(random_state))
    return pandas.DataFrame(rows), labels


def _payment_rows(n_rows: int, seed: int) -> tuple[list[dict[str, Any]], NDArray[np.str_]]:
    """Return the payments as a list of dicts, with which the demo needs no pandas."""
    rng = np.random.default_rng(seed)
    amount = rng.lognormal(4.5, 1.2, n_rows)
    minutes = rng.integers(365 * 24 * 60, size=n_rows)
    channel = rng.choice(["shop", "web", "phone"], n_rows)
    merchant = rng.integers(_N_MERCHANTS, size=n_rows)
    age = rng.exponential(500, n_rows)
    knows_age = rng.random(n_rows) > 0.1
    goods = rng.choice(_GOODS, (n_rows, 2))
    details = rng.choice(_DETAILS, (n_rows, 2))

    merchant_risk = np.random.default_rng(0).normal(0, 1.5, _N_MERCHANTS)
    log_odds = -14.2 + 1.3 * np.log(amount) + merchant_risk[merchant]
    log_odds += 2 * (minutes // 60 % 24 < 5) + 2 * (channel == "web")
    log_odds += 3 * (age < 60) + 3 * (goods == "gift card").any(axis=1)
    labels = np.where(rng.logistic(size=n_rows) < log_odds, "fraud", "ok")

    time = np.datetime_as_string(np.datetime64("2025-01-01T00:00") + minutes)
    rows = [
        {
            "amount": f"${amount[i]:,.2f}",
            "time": str(time[i]).replace("T", " "),
            "channel": str(channel[i]),
            "merchant": int(4000 + merchant[i]),
            "account age": f"{age[i]:.0f}" if knows_age[i] else "unknown",
            "basket": ", ".join(map("{} {}".format, details[i], goods[i])),
        }
        for i in range(n_rows)
    ]
    return rows, labels
