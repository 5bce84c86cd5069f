"""The words with which reports label their summary rows."""

import re

_TOTAL = (
    "(?:(?:grand|gran|sub|sous|overall|column)[ -]?)?"
    "(?:totals?|totale|totaal|totalt|totaux|sum|summe|somme|suma|summa|soma)"
    "(?: g[e\u00e9]n[e\u00e9]rale?| geral| complessivo)?"
    "|(?:zwischen|gesamt|end)summe|(?:teil)?ergebnis|gesamt[a-z]*|insgesamt|eindtotaal"
    "|razem|celkem|\u0438\u0442\u043e\u0433\u043e|\u0432\u0441\u0435\u0433\u043e|[\u5408\u5c0f\u7dcf\u603b][\u8a08\u8ba1]"
)
_STATISTIC = (
    r"(?:grand |overall )?(?:means?|averages?|avg|median|count|min|max)|minimum|maximum"
    r"|sd|st(?:d|andard)?\.? ?dev(?:iation)?"
    "|std|overall|summary|mittelwert|durchschnitt|anzahl|moyenne|promedio|gemiddelde"
)
_ALONE = "all|n"
_EDGE = r"[\s*:=.,;()\[\]_-]"
_COUNT = r"(?:(?:[\s:,(\[-]*n ?[=:]|\s*[:=(\[]|\s+(?=[\d,.]+ [a-z]))\s*\d[\d,.' ]*(?: ?[a-z]+)?[)\]]?)?"

CANDIDATE = (
    rf"(?i)^{_EDGE}*(?:{_TOTAL}|{_STATISTIC})(?:{_EDGE}.*)?$|{_EDGE}(?:{_TOTAL}|{_STATISTIC})(?: ?\(.*\))?{_EDGE}*$"
    rf"|^ *(?:{_ALONE})(?: ?[(=:].*)? *$|^ *all [a-z]+ *$"
)
# A label with nothing else in it but a count, such as "Total (n=150)".
BARE = re.compile(rf"{_EDGE}*(?:{_TOTAL}|{_STATISTIC}|{_ALONE}){_COUNT}{_EDGE}*", re.IGNORECASE)
HAS_TOTAL = re.compile(rf"(?<![^\W_])(?:{_TOTAL})(?![^\W_])", re.IGNORECASE)
