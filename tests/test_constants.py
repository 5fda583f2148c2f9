"""The constants that stored models depend on never change."""

import ast
import re
import zlib
from importlib import import_module
from pathlib import Path

import sk_wbn

ROOT = Path(sk_wbn.__file__).parent
KIND = re.compile(r"# (Budget|Tuned|Frozen|Fact)\b")

# Stored models depend on these. To change one, keep the old value for them in a migration.
FROZEN = {
    "_table._levels.UNSEEN": -1,
    "_table._levels._INT64_LIMIT": 9.223372036854776e18,
    "_table._spellings.LONGEST_VALUE": 1000,
    "_table._spellings.OFFSET": "an offset from UTC",
    "_table._spellings.DAY": 86400,
    "_table._spellings.YEAR": 31556952.0,
    "_table._tokens.LONGEST_TEXT": 5000,
    "_table._tokens.PRIME": 2147483647,
    "_table._tokens._BASE": 48271,
    "_table._tokens._GRAM_BASE": 742938285,
    "_table._tokens._RUN": 4,
    "_table._tokens._SKIPPED": -1,
    "_table._tokens._SPACE": 0,
    "_table._tokens._ALONE": 2097152,
    "_table._tokens._START": "\x02",
    "_table._tokens._END": "\x03",
    "_table._tokens._KNOWN": (range(0, 55296), range(63744, 65536), range(126976, 129792)),
    "_table._tokens._ACCENTS": 1804190174,
    "_table._tokens._UNSPACED": ("THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN"),
    "_table._vectors.VECTOR_CLIP": 10.0,
    "_rows._folds._MIN_FOLDS": 5,
    "_rows._folds._MAX_FOLDS": 10,
    "_rows._folds._PLACED_SINGLY": 100,
    "_rows._folds._SHUFFLED_ROWS": 20000,
    "_rows._folds._WIDEST_SHUFFLE": 1024,
    "_history._names.SINCE_LAST": "_since_last_",
    "_rows._folds._PERIODS_PER_FOLD": 2,
    "_encoding._numbers.MINUS": 0,
    "_encoding._numbers.TIMES": 1,
    "_encoding._numbers.OVER": 2,
    "_encoding._encoder._N_HASH_FOLDS": 4,
    "_encoding._scores._MOST_SCORES": 512,
    "_encoding._scores._BASE": 256,
    "_encoding._target._LARGEST_MULTIPLE": 3.0,
    "_encoding._target._LARGEST_LOG_ODDS": 2.0,
    "_encoding._categories.ENOUGH_ROWS": 50,
    "_encoding._categories.ENOUGH_SHARE": 0.02,
    "_encoding._retired._FAR": 1e100,
    "_encoding._scaling._CLIP": 3.0,
    "_encoding._scaling._FAR": 1000000000.0,
    "_encoding._target.MOST_GROUPS": 16,
    "_encoding._text._USUAL_LOG_LENGTH": 3.0,
    "_network._ensemble.EPS": 1e-08,
    "_network._ensemble.GAIN_SCALE": 6.0,
    "_network._ensemble._FIRST_LAYER": (1, -1, 0, 0),
    "_network._ensemble._DEEPER_LAYERS": (1, -1),
    "_own_network._head._INTERCEPT": "wbn_intercept",
    "_own_network._head._CLASSES": "wbn_classes",
    "_network._ensemble._LOGITS": (-1, 1),
    "_history._keys.EXACT": 9007199254740992,
    "_history._keys._SPLITMIX64": (13787848793156543929, 10723151780598845931),
    "_history._keys._NUMERAL": "([-+]?\\d{1,99})(\\.\\d{0,99})?",
    "_history._keys._WORDS": 597566970,
    "_history._store.ALL": -1,
    "_history._store.LABELLED": -2,
    "_history._store.MARKS": -3,
    "_history._keys._UNEVEN": -1,
    "_table._levels.HIDDEN": "\0",
    "_table._levels._IN_OTHER_CASE": 5000,
    "_table._levels._PADDED": 1000,
    "_table._levels._USUAL_WORDS": 1359434374,
    "_table._levels._WIDEST_PADDING": 32,
    "_inspection._drift._LEVEL_BINS": 32,
    "_inspection._drift._N_SIGNS": 5,
    "_inspection._importance._N_TYPICAL": 8,
    "_inspection._drift._N_QUANTILES": 16,
    "_format.FORMAT_VERSION": 4,
}


def constants():
    """Yield the name, the value and the kind of each constant."""
    for path in sorted(ROOT.rglob("*.py")):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        module = import_module(f"sk_wbn.{name}".removesuffix(".__init__"))
        source = path.read_text(encoding="utf-8")
        lines, end = source.splitlines(), 0
        for node in ast.parse(source).body:
            with_comments, end = "\n".join(lines[end : node.end_lineno]), node.end_lineno
            kind = KIND.search(with_comments)
            for target in node.targets if isinstance(node, ast.Assign) else []:
                for one in getattr(target, "elts", [target]):
                    if isinstance(one, ast.Name):
                        yield f"{name}.{one.id}", getattr(module, one.id), kind and kind[1]


def recorded(value):
    """Return a short value as it is, and a checksum of a long one."""
    value = getattr(value, "pattern", value)
    return zlib.crc32(repr(value).encode()) if isinstance(value, dict) else value


def test_the_frozen_constants_are_as_stored_models_need_them():
    frozen = {name: recorded(value) for name, value, kind in constants() if kind == "Frozen"}
    assert frozen == FROZEN
