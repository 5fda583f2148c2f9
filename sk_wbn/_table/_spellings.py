"""What a cell of text may mean: nothing, a number, a date or a duration.

Each reader returns the cell's value under every convention that it knows, and NaN where the cell
does not fit. A cell seldom shows its convention, so that choice is made for a whole column.
"""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from math import nan

DECIMAL_MARKS = (".", ",")
DATE_ORDERS = ("mdy", "dmy", "ymd")
# What `read_date` does not know: months with a short year, and the exports of SAS, Oracle and Db2.
DATE_FORMATS = (
    "%b-%y", "%b %y", "%d%b%Y:%H:%M:%S", "%d%b%y:%H:%M:%S", "%d%b%Y:%H:%M:%S.%f",
    "%d-%b-%y %I.%M.%S.%f %p", "%d-%b-%Y %I.%M.%S.%f %p", "%d-%b-%y %I.%M.%S %p",
    "%d-%b-%y %H.%M.%S", "%Y-%m-%d-%H.%M.%S.%f", "%Y-%m-%d-%H.%M.%S", "%Y%m%d%H%M%S",
)  # fmt: skip
OFFSET = "an offset from UTC"  # Frozen: the zone of any time that has one.

# Frozen: a longer cell is no number, date or duration, and has no other spelling. So no pattern and
# no Unicode normalization, which takes quadratic time on a run of accents, ever sees more than
# this.
LONGEST_VALUE = 1000
DAY = 86_400  # Frozen: in seconds.
YEAR = 365.2425 * DAY  # Frozen.

EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)

_LOOKALIKES = str.maketrans("\u2212\u2013\u2014\u2019", "---'", "\ufeff\u200b\u200e\u200f")
_MISSING = re.compile(
    r"[-?.*_#]*|-?nan|nat|null|none|nil|missing|unknown|undefined|<na>|\\n|[nk][./]? ?[ad]\.?"
    r"|\((blank|empty|null)\)|not (available|applicable)|#[a-z][a-z/0 ]*[!?]|#n/?[av]|0000-00-00.*",
    re.IGNORECASE,
)

CURRENCY = re.compile(
    r"[A-Z]{0,2}[$¢£¥฿\u20a0-\u20bf]|zł|Kč|Ft|lei|(?:kr|Rs|Fr)\.?"
    r"|USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|ZAR|SGD|HKD|KRW"
)
_SAME_CURRENCY = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "INR": "₹"}
_NUMERAL = re.compile(
    rf"((?:[-+(%' ]|{CURRENCY.pattern})*)([.,]?\d(?:[\d.,' ]*\d)?\.?|∞|(?i:inf(?:inity)?))"
    rf"([eE][-+]?\d+)?((?:[-)% ]|{CURRENCY.pattern})*)"
)
_ACCOUNTING_ZERO = re.compile(rf"(?:{CURRENCY.pattern}) *-|- *(?:{CURRENCY.pattern})")
# Groups of three digits, or of two and then three as in India.
_GROUPED = re.compile(r"(\d*|[1-9]\d{0,2}([,' ]\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?")
_LIMIT = re.compile(r"[<>≤≥]=? ?")
_SWAP_MARKS = str.maketrans(".,", ",.")
_ONES = str.maketrans("0123456789", "1" * 10)
_UNGROUP = str.maketrans("", "", ",' ")

_CLOCK = r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?([ap])\.?m\b\.?)?"
_TIME_OF_DAY = re.compile(rf"(?<=[ t]){_CLOCK}(?: ?([a-z]{{1,4}})\b)? ?(?:([-+]\d\d):?(\d\d)?)?")
_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_FILLERS = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|t)\b|\b(of|at)\b")
_NUMERIC_DAY = re.compile(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}|\d{4}[-/]\d\d|\d\d?/\d{4}")
_COMPACT_DAY = re.compile(r"(19|20)\d{6}")
_SPAN_OF_DAYS = re.compile(r"(\d{4})-(\d\d)-(\d\d)/\d{4}-\d\d-\d\d")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])")
_NAMED_DAY = re.compile(r"(?:(\d+)[-/., ]*)?([a-z]{3,9})[-/., ]*(\d+)(?:[-/., ]+(\d+))?")

_ISO_DAY = r"\d{4}-\d\d-\d\d|\d{4}-?W\d\d(?:-?\d)?|(?:\d{8}|\d{4}-?\d{3})(?=T)"
_ISO_TIME = r"\d\d(?::?\d\d(?::?\d\d(?:[.,]\d+)?)?)?"
# After any mark but T, it takes a colon to tell a time from the end of a lot number.
_BEFORE_TIME = r"T|[ _](?=\d\d:)| (?=\d\d$)|-(?=\d\d:\d\d:)"
_ISO = re.compile(
    rf"({_ISO_DAY})(?:(?:{_BEFORE_TIME})({_ISO_TIME}) ?(Z|[-+]\d\d(?::?\d\d)?)?|(Z|[-+]\d\d:\d\d))?"
)

_YEARS_AND_MONTHS = re.compile(r"(-?)p(?=[\d.,]+[ym])(?:(\d++[.,]?\d*)y)?(?:(\d++[.,]?\d*)m)?(.*)")
_UNITS = {
    7 * DAY: "w|weeks?", DAY: "d|days?", 3600: "h|hrs?|hours?", 60: "m|mins?|minutes?",
    1: "s|secs?|seconds?", 1e-3: "ms",
}  # fmt: skip
_DURATION = re.compile(
    r"(-?)(?:p(-?))?"
    + "".join(rf"(?:t?(\d+(?:[.,]\d+)?) ?(?:{names})[, ]*)?" for names in _UNITS.values())
    + rf"(?:\+?{_CLOCK})?"
)


def tidy(text: str) -> str:
    """Give ``text`` one Unicode form, plain dashes and spaces, and no outer spaces."""
    if len(text) > LONGEST_VALUE:  # It may only be padded.
        text = " ".join(text.split())
    if len(text) <= LONGEST_VALUE and not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return " ".join(text.split())


def is_marker(text: str) -> bool:
    """Tell whether tidy ``text`` is a usual way to write that there is no value."""
    return _MISSING.fullmatch(text) is not None


def read_number(text: str) -> tuple[float, float]:
    """Return the number in tidy ``text`` under each of `DECIMAL_MARKS`."""
    if not (match := _NUMERAL.fullmatch(text)):
        return (0.0, 0.0) if _ACCOUNTING_ZERO.fullmatch(text) else (nan, nan)
    before, digits, exponent, after = match.groups("")
    signs = before + after
    if ("(" in signs) != (")" in signs):
        return nan, nan
    divisor = (-1 if "-" in signs or "(" in signs else 1) * (100 if "%" in signs else 1)
    if digits[0] in "∞iI":
        return (divisor * float("inf"),) * 2
    point, comma = (
        float(spelled.translate(_UNGROUP) + exponent) if _GROUPED.fullmatch(spelled) else nan
        for spelled in (digits, digits.translate(_SWAP_MARKS))
    )
    return point / divisor, comma / divisor


def currencies_in(texts: list[str]) -> tuple[str, ...]:
    """Return the currencies that go with the amounts in these cells, each under one name."""
    amounts = (s for s in shapes_of(texts) if _NUMERAL.fullmatch(s) or CURRENCY.fullmatch(s))
    signs = CURRENCY.findall(" ".join(amounts))
    return tuple(sorted({_SAME_CURRENCY.get(sign, sign) for sign in signs}))


def shapes_of(texts: Iterable[str]) -> set[str]:
    """Write each digit as 1, which leaves few distinct cells to look at."""
    return {text.translate(_ONES) for text in texts if len(text) <= LONGEST_VALUE}


def is_limit(text: str) -> bool:
    """Tell whether tidy ``text`` begins as a limit does, such as "<2" or ">= 90"."""
    return _LIMIT.match(text) is not None


def read_number_or_limit(text: str) -> tuple[float, float]:
    """Do as `read_number` does, and take a limit such as "<2" for its number."""
    limit = _LIMIT.match(text)
    return read_number(text[limit.end() :] if limit else text)


def read_date(text: str) -> tuple[float, ...]:
    """Return the seconds since 1970 in tidy ``text`` under each of `DATE_ORDERS`."""
    if iso := _ISO.fullmatch(text.upper()):
        day, time_of_day, *zone = iso.groups("")
        with suppress(ValueError):
            if len(digits := day.replace("-", "")) == 7 and digits.isdigit():  # A day of the year.
                day = dt.datetime.strptime(digits, "%Y%j").date().isoformat()
            moment = dt.datetime.fromisoformat(f"{day}T{time_of_day or '00'}{''.join(zone)}")
            return (since_epoch(moment),) * len(DATE_ORDERS)
    text = text.lower()
    seconds = 0.0
    if time := _TIME_OF_DAY.search(text):
        *clock, _, hours, minutes = time.groups("")
        offset = 3600 * int(hours) + 60 * int(hours[0] + (minutes or "0")) if hours else 0
        text = f"{text[: time.start()]} {text[time.end() :]}"
        seconds = _clock(*clock) - offset
    return tuple(day + seconds for day in _read_day(text))


def read_date_loosely(text: str) -> tuple[float, ...]:
    """Old formats: do as `read_date` does, but let any character after an ISO date start a time."""
    if len(text) >= 10 and text[4] == text[7] == "-":
        with suppress(ValueError):
            return (since_epoch(dt.datetime.fromisoformat(text)),) * len(DATE_ORDERS)
    return read_date(text)


@lru_cache
def reader_of(pattern: str) -> Callable[[str], tuple[float, ...]]:
    """Return `read_date`, after a try of this ``strptime`` format."""
    # strptime takes a field's digits however few they are, so it would read any long number.
    width = len(EPOCH.strftime(pattern)) if EPOCH.strftime(pattern).isdigit() else None

    def read(text: str) -> tuple[float, ...]:
        if width in (None, len(text)):
            with suppress(ValueError):
                moment = dt.datetime.strptime(re.sub(r"(\.\d{6})\d+", r"\1", text), pattern)
                return (since_epoch(moment),) * len(DATE_ORDERS)
        return read_date(text)

    return read if pattern else read_date


def read_zone(text: str) -> str | None:
    """Return `OFFSET`, the name of a zone, or "". A date without a time of day gives None."""
    if iso := _ISO.fullmatch(text.upper()):
        return OFFSET if iso[3] or iso[4] else iso[2] and ""
    if not (time := _TIME_OF_DAY.search(text.lower())):
        return None
    name = (time[5] or "").upper()
    if time[6] or name in ("Z", "UTC", "GMT"):
        return OFFSET
    # Summer time is no other zone: EDT is EST, and CEST is CET.
    return re.sub(r"(?<=^.E)ST$", "T", re.sub("DT$", "ST", name))


def since_epoch(moment: dt.datetime) -> float:
    """Count the seconds since 1970, in UTC unless ``moment`` has a zone."""
    return (moment.replace(tzinfo=moment.tzinfo or dt.UTC) - EPOCH).total_seconds()


@lru_cache(2**14)
def _read_day(text: str) -> tuple[float, ...]:
    """Put the year, the month and the day in that order, for `strptime` to judge."""
    text = _FILLERS.sub("", text).strip(" ,.")
    orders: list[tuple[str, ...]] = [("", "", "")]
    if week := _SPAN_OF_DAYS.fullmatch(text):
        orders = [week.groups()]
    elif quarter := _QUARTER.fullmatch(text):
        orders = [(quarter[1], str(3 * int(quarter[2]) - 2), "1")]
    elif _COMPACT_DAY.fullmatch(text):
        orders = [(text[:4], text[4:6], text[6:])]
    elif _NUMERIC_DAY.fullmatch(text):
        a, b, c = [*re.findall(r"\d+", text), ""][:3]
        if len(a) == 4:
            orders = [(a, b, c or "1")]
        else:
            orders = [(c, a, b), (c, b, a), (a, b, c)] if c else [(b, a, "1")]
    elif named := _NAMED_DAY.fullmatch(text):
        before, name, *after = named.groups("")
        month = next((str(i) for i, m in enumerate(_MONTHS, 1) if m.startswith(name)), "")
        day, *year = sorted(filter(None, [before, *after]), key=lambda part: len(part) == 4)
        if len(year) == 1 or (not year and len(day) == 4):
            orders = [(year[0], month, day) if year else (day, month, "1")]
    return tuple(_midnight(*order) for order in orders) * (len(DATE_ORDERS) // len(orders))


def _midnight(year: str, month: str, day: str) -> float:
    pattern = "%Y-%m-%d" if len(year) == 4 else "%y-%m-%d"
    try:
        return since_epoch(dt.datetime.strptime(f"{year}-{month}-{day}", pattern))
    except ValueError:
        return nan


def read_duration(text: str) -> tuple[float]:
    """Return the seconds in tidy ``text``: a time of day, "2 days 03:00:00", "1h 5m" or "PT5M"."""
    if not (match := _YEARS_AND_MONTHS.fullmatch(text.lower())):
        return read_short_duration(text)
    minus, years, months, rest = match.groups("")
    seconds = YEAR * (_decimal(years) + _decimal(months) / 12)
    seconds += read_short_duration(f"p{rest}")[0] if rest else 0
    return (-seconds if minus else seconds,)


def read_short_duration(text: str) -> tuple[float]:
    """Do as `read_duration` does, for units of up to a week. So any "M" is a minute."""
    match = _DURATION.fullmatch(text.lower())
    if not match or not any(match.groups()[2:]):
        return (nan,)
    minus, minus_days, *parts = match.groups("")
    amounts = parts[: len(_UNITS)]
    clock = parts[len(_UNITS) :]
    named = sum(unit * _decimal(amount) for unit, amount in zip(_UNITS, amounts, strict=True))
    # Python and pandas write minus one hour as minus one day, plus 23 hours.
    if minus_days:
        return (named - 2 * DAY * _decimal(amounts[1]),)
    if not minus:
        return (named + _clock(*clock),)
    return (_clock(*clock) - named if named else -_clock(*clock),)


def _clock(hours: str, minutes: str, seconds: str, half: str) -> float:
    hour = _decimal(hours) % 12 + 12 * (half == "p") if half else _decimal(hours)
    return 3600 * hour + 60 * _decimal(minutes) + _decimal(seconds)


def _decimal(digits: str) -> float:
    return float(digits.replace(",", ".") or 0)
