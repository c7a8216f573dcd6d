"""The months' names in the languages that files are most often named in, without their accents."""

ENGLISH = "january february march april may june july august september october november december"
_OTHERS = (
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "januari februari maret april mei juni juli agustus september oktober november desember",
    "ocak subat mart nisan mayis haziran temmuz agustos eylul ekim kasim aralik",
    "январь февраль март апрель маи июнь июль август сентябрь октябрь ноябрь декабрь",
    "января февраля марта апреля мая июня июля августа сентября октября ноября декабря",
)
_ROMAN = "i ii iii iv v vi vii viii ix x xi xii"


def _numbered(language: str, letters: int | None = None) -> dict[str, int]:
    return {name[:letters]: number for number, name in enumerate(language.split(), 1)}


# These are a month beside a year.
MONTHS = {"sept": 9, **_numbered(ENGLISH, 3)}
for _language in (ENGLISH, *_OTHERS):
    MONTHS |= _numbered(_language)
# These only beside both a day and a year: `set` and `out` are other words too.
SHORT_MONTHS = {"mrz": 3, "mrt": 3, "maerz": 3, "janv": 1, "fevr": 2, "juil": 7, "agt": 8, "ags": 8}
for _language in _OTHERS:
    SHORT_MONTHS |= {name: number for name, number in _numbered(_language, 3).items() if name != "jui"}
ROMAN_MONTHS = _numbered(_ROMAN)  # and these only between dots
