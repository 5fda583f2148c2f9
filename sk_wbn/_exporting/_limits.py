"""Say why a graph may answer a row otherwise than Python does."""

from sk_wbn._columns import Category, Date, Kind, Quantity
from sk_wbn._exporting._columns import Feed
from sk_wbn._exporting._levels import LevelKeys

# What holds of every graph, and so is in its metadata but draws no warning.
GENERAL_LIMITS = [
    "Numbers, dates and durations are not parsed from text.",
    "A level is found as columns_ lists it, and in its most usual other spellings. Python also "
    "matches rarer ones, which are unseen levels here.",
]
_EXACT_IN_FLOAT32 = 2**24


def unit_of(kind: Kind) -> str:
    """Name the unit in which the graph takes a column."""
    if getattr(kind, "percent", False):
        return "share, so 5% is 0.05"
    return getattr(kind, "measured_in", "") or getattr(kind, "unit", "")


def limits_of(kind: Kind, keys: LevelKeys | None, feed: Feed) -> list[str]:
    """Tell what one column relies on that the graph cannot do."""
    notes, unit = [], unit_of(kind) and f", in {unit_of(kind)}"
    if feed.is_text and (isinstance(kind, Quantity) or (keys and not keys.are_text)):
        notes.append(
            "its input is a string, which the graph can only cast: '1,234.50' would become 1, and "
            f"a date its year. Feed it as plain numbers such as '1234.5'{unit}."
        )
    elif kind.format:
        notes.append(f"the graph cannot parse it ({kind.format}). Feed it as numbers{unit}.")
    large_codes = keys and not keys.are_text and max(map(abs, keys.keys)) > _EXACT_IN_FLOAT32
    if feed.is_rounded and (isinstance(kind, Date) or large_codes):
        notes.append("its input is float32, which rounds such large values. Declare it double.")
    if keys and keys.missing != keys.blank:
        notes.append(
            "an empty string and a missing value are different levels. Feed the first as "
            f"{keys.blank!r} and the second as {keys.missing!r}, as the graph's metadata says."
        )
    if isinstance(kind, Category) and keys and keys.are_text and kind.loosely_spelled:
        notes.append("the graph matches levels exactly. Spell them as columns_ lists them.")
    return notes
