"""What labels in statistical tables mean, in the languages of the larger European agencies."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=4096)
def folded(label: str) -> str:
    """Reduce a label to lower-case words without accents or punctuation."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", letters.lower()))


class Words:
    """A set of labels, given as regular expressions that a folded label must match in full."""

    def __init__(self, *patterns: str) -> None:
        self._pattern = re.compile("|".join(patterns))

    def __contains__(self, label: str) -> bool:
        return self._pattern.fullmatch(folded(label)) is not None


_YEAR = "year|years|yr|yyyy|jahr|annee|ano|anno|jaar"
_MONTH = "month|months|mon|mm|monat|mois|mes|mese|maand"
_QUARTER = "quarter|quarters|qtr|quartal|trimestre|kwartaal"
_DAY = "day|dd|tag|jour|dia|giorno|dag"
_PERIOD = "period|periods|periode|perioden|periodo|time|time period|zeit|zeitraum"

MONTH = Words(_MONTH)
QUARTER = Words(_QUARTER)
DAY = Words(_DAY)
WEEK = Words("week|woche|kw|semaine|semana")
HALF = Words("half|half year|semester|halbjahr|semestre")
CALENDAR = Words(_YEAR, _MONTH, _QUARTER, _DAY, "week|weekday|yyyymm|yyyymmdd|yyyyq")
DATE = Words(
    _YEAR,
    _MONTH,
    _QUARTER,
    _DAY,
    _PERIOD,
    r"(sas|obs|observation|ref|reference)? ?dates?( \w+)?|datum|fecha|datetime|timestamp|stichtag|week",
    "yyyymm|yyyymmdd|yyyyq|year ?month|year ?quarter",
)
STEP = Words(_PERIOD, _MONTH, _QUARTER, _DAY, "t|date|week|step")
# Dates that say when a figure was published, not what it refers to.
PUBLISHED = Words(r".*(update|release|vintage|realtime|publi|revis|export|download).*")
ROW_NUMBER = Words(r"|unnamed \d+|index|idx|index level \d+|row|rows|row ?(names?|number|id)|obs|no|nr|id|n")
# Labels of the row that holds the series' codes, in a block of metadata.
IDENTIFIER = Words("cdid|series id|series code|series key|mnemonic")
CODES = Words("transform|transformation|transforms|t ?codes?|transformation codes?")
METADATA = Words(
    r"(source|sources|quelle|units?|einheit|notes?|comment|kommentar|frequency|factors|decimals|dezimalstellen"
    r"|last update|updated|exported|downloaded|created|release|copyright|description|dataset|multiplier|scale)\b.*"
)
SUMMARY = Words(r"(grand )?(total|sum|mean|average|avg|median|min|max|std|count|summe|gesamt|insgesamt)\b.*")
FLAG = Words(r"(.* )?(flags?|status|footnotes?|notes?|remarks?|comments?|symbol|conf|obs \w+)( codes?)?")
VALUE = Words("obs ?value|values?|val|observation|observation value|wert|valeur|valor|valore")
KEY = Words(
    r"(.* )?(id|code|key|name|fips|iso\d?c?)",
    "series|variable|indicator|ticker|item|measure|subject|geo|country|region|state|location|ref area|entity",
    r"sector|industry|unit|units|unit measure|freq|frequency|s adj|adjustment|nace r\d|na item|indic \w+",
)
NUMERIC_KEY = Words(r"(.* )?(id|code|fips)", "series|variable|country|region|state|entity|firm|unit")

_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, 5, len(name))
    if name[:length] != "jui"  # June or July.
}
