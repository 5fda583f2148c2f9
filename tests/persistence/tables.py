"""The rows behind the stored models, and what is recorded of each. Never change the rows."""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import sparse

N = 440
NEW = slice(400, N)


def payments():
    """Return a column of every kind. NumPy keeps the stream of a RandomState for good."""
    rng = np.random.RandomState(0)
    price, gap = rng.lognormal(6, 1, N), rng.normal(size=N)
    shop, area = rng.randint(24, size=(2, N)) + (np.arange(N) > 430)
    paid = pd.Timestamp("2024") + pd.to_timedelta(rng.randint(10**7, size=N), "s")
    X = pd.DataFrame(
        {
            "price": price,
            "estimate": np.where(rng.rand(N) < 0.1, np.nan, price + gap),
            "fee": [f"{value:.2f} €".replace(".", ",") for value in rng.rand(N) * 50],
            "lab": [f"{value:.1f}" if value > 2 else "<2" for value in rng.rand(N) * 30],
            "paid": paid.strftime("%d/%m/%Y %H:%M"),
            "opened": paid - pd.to_timedelta(rng.randint(900, size=N), "D"),
            "wait": pd.to_timedelta(rng.randint(99, size=N), "s"),
            "plan": [*rng.choice(["free", "pro", None], N - 2), "new", "PRO"],
            "shop": [f"s{k}" for k in shop],
            "area": pd.Categorical(area),
            "note": [f"order {i} was {'late' if i % 3 else 'fine'}" for i in range(N)],
        }
    )
    return X, gap + (shop % 3 == 0) + rng.normal(0, 0.3, N) > 1


def orders():
    """Return rows in order of time, with a code, text and a price that is relative to a product."""
    rng = np.random.RandomState(0)
    X, _ = payments()
    shop, product = rng.randint(25, size=(2, N))
    markup, words = rng.normal(size=N), rng.choice([*"abcdefghij", "Refund", "退款"], (N, 3))
    X = X[["lab", "plan", "wait", "opened"]].assign(
        paid=pd.date_range("2024-01-01", periods=N, freq="7h", tz="UTC"),
        empty=np.nan,
        shop=shop,
        product=[f"p{k}" for k in product],
        price=np.exp(2 * rng.normal(size=25)[product] + 0.1 * markup),
        review=[" ".join(row) for row in words],
    )
    return X, 3 * (shop % 2) + 2 * markup + (words == "Refund").any(axis=1) > 2.5


def costs():
    """Return amounts that are mostly zero."""
    X, y = payments()
    return X[["price", "estimate", "plan", "shop"]], y * X["price"].to_numpy()


def tickets():
    """Return twenty classes, with text, a short and a long vector, and a time."""
    rng = np.random.RandomState(0)
    y = np.arange(N) % 20
    X = pd.DataFrame(
        {
            "sent": pd.date_range("2024-01-01", periods=N, freq="7h"),
            "subject": [f"no no {k} of {rng.randint(9)}" for k in y],
            "place": list(rng.normal(size=(N, 2))),
            "embedding": list(rng.normal(size=(20, 18))[y] + rng.normal(size=(N, 18))),
        }
    )
    X.loc[N - 1, "embedding"] = None
    return X, y


def wide():
    """Return a wide sparse matrix whose first column is a category, and three classes."""
    rng = np.random.RandomState(0)
    X = (rng.rand(N, 600) < 0.01) * rng.normal(size=(N, 600))
    X[:, 0], X[:, 1] = rng.randint(22, size=N), rng.normal(size=N)
    return sparse.csr_array(X), np.digitize(X[:, 1] + X[:, 2:300].sum(axis=1) / 2, [0, 1])


def answers(model, X, y, trains):
    """Ask a model all that it can answer. If it ``trains``, it is changed."""
    found = {
        "labels": model.predict(X[NEW]),
        "contributions": model.explain(X[N - 2 :]).values[:, :20],
        "importances": model.feature_importances_[:20],
    }
    if hasattr(model, "predict_proba"):
        found["proba"] = model.predict_proba(X[NEW])
    else:  # In thousands, so that one tolerance suits all.
        found["quantiles"] = model.predict_quantiles(X[NEW], [0.5, 0.9])
        found = {name: v if name == "importances" else v / 1000 for name, v in found.items()}
        found["exceedance"] = model.predict_exceedance(X[NEW], 300)
    if hasattr(model, "oob_decision_function_"):
        found["out of fold"] = np.nanmean(model.oob_decision_function_, axis=0)
    if "out of fold" in found and len(model.classes_) == 2:
        found["threshold"] = model.set_params(operating_point={"flagged": 0.2}).threshold_
    with suppress(AttributeError):  # Older models lack it.
        drift = model.drift(X[NEW])
        found["drift"] = [*np.sort(drift.distance)[:5], drift.effect[0], drift.risk_then]
    if trains:
        model.set_params(operating_point=None).partial_fit(X[NEW], y[NEW])
        found["after partial_fit"] = model.predict_proba(X[:5])
    return {name: np.round(np.asarray(value, float), 7).tolist() for name, value in found.items()}


def points():
    """Return three columns of numbers, and two classes."""
    rng = np.random.RandomState(0)
    X = rng.normal(size=(200, 3))
    return X, np.where(X[:, 0] + rng.normal(0, 0.5, 200) > 1, "fault", "ok")


def guessed():
    """Return columns that version 3 read by a guess which later versions do not make."""
    rng = np.random.RandomState(0)
    X, _ = orders()
    shop, due = rng.randint(25, size=N), rng.randint(1, 13, size=(N, 2))
    X = X[["paid", "product", "price", "review"]].assign(
        scaled=(shop - 12) / 7,
        loan=100 * shop,
        day=20240101 + rng.randint(28, size=N),
        due=[f"{a:02}/{b:02}/2024" for a, b in due],
        opened=X["opened"].dt.strftime("%Y-%m-%d %H:%M EST"),
        fee=[f"${value:.2f}" for value in rng.rand(N) * 50],
        size=rng.rand(N) * 9000,
    )
    return X, orders()[1] ^ (shop % 3 == 0)


def guessed_oddly():
    """Return such rows with cells that version 3 read, and that a new model would refuse."""
    return guessed()[0][-3:].assign(
        review=["  Refund a  ", "b c      ", "d"],
        opened=["2024-01-05 10:00 PST", "2024-01-05 10:00+02:00", "25/01/2024"],
        fee=["¥700", "1,5", "$3"],
        size=["9,500", "1,5", "2,25"],
    )
