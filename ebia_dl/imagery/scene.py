"""What every product is turned into."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ebia_dl.errors import InputError
from ebia_dl.io.listing import File

ROLES = ("blue", "green", "red", "nir", "swir1", "swir2")

OUTER_PERCENTILES = (20, 80)

Period = tuple[dt.date, dt.date]

# The ordinary reasons to leave a scene out.
OUT_OF_PERIOD = "outside the time window"
OUT_OF_AREA = "outside the area"
CLOUDY = "too cloudy"


@dataclass(frozen=True)
class Band:
    """One band of a file. Reflectance = value × scale + offset."""

    path: str
    index: int = 1
    scale: float = 1.0
    offset: float = 0.0
    nodata: float | None = None
    saturated: float | None = None
    clear_values: tuple[int, ...] = ()  # of a user's own cloud mask

    @classmethod
    def of(cls, file: File, index: int = 1, like: "Band | None" = None) -> "Band":
        """A band of `file`, with the scaling of `like`."""
        return replace(like or cls(""), path=file.path, index=index)


@dataclass(frozen=True)
class Scene:
    """One image of one day. `bands` go by role, and `quality` by the name of a rule in `cloud_masks`."""

    name: str
    date: dt.date
    overpass: str  # scenes of one day that share it are parts or copies of one acquisition
    bands: Mapping[str, Band] = field(default_factory=dict)
    quality: Mapping[str, Band] = field(default_factory=dict)
    cloud: float | None = None  # per cent
    processed: str = ""  # sorts copies of one acquisition, newest last
    level1: bool = False
    before_oli: bool = False  # TM or ETM+
    tier2: bool = False  # Landsat that could not be tied to the ground well
    offset_in_doubt: bool = False  # Sentinel-2 with no word on whether 1000 was added
    offset_expected: bool = False  # though its date or catalogue makes that likely
    maybe_scaled: bool = False  # an export, which may hold reflectance already
    scale_stated: bool = False  # by the user, or not at all: the product does not vouch for it
    scale_found: bool = False  # in its file or its values, and not in its product
    offset_stated: bool = False
    order_in_doubt: bool = False  # its bands are as the user has numbered them
    checked: bool = False  # by the user, so it is used whatever speaks against it
    annual: bool = False  # dated by its year alone
    # Of a ready-made composite: for each outer percentile, the number of each role's band in the same file.
    outer: Mapping[int, Mapping[str, int]] = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()  # what was assumed of it, for `inspect` to show
    unusable: str | None = None  # a reason to leave it out
    broken: str | None = None  # a reason to stop, if it is needed

    @property
    def layers(self) -> tuple[Band, ...]:
        """All that is read of it: its bands, and its quality bands."""
        return *self.bands.values(), *self.quality.values()

    def with_assumption(self, assumption: str) -> "Scene":
        return replace(self, assumptions=(*self.assumptions, assumption))

    def rescaled(self, scale: float | None = None, offset: float | None = None) -> "Scene":
        bands = {
            role: replace(b, scale=scale or b.scale, offset=b.offset if offset is None else offset)
            for role, b in self.bands.items()
        }
        return replace(self, bands=bands)


def filter_by_date_and_cloud(scene: Scene, period: Period, max_cloud: float) -> Scene:
    """The scene, marked as unusable if it is of another time or too cloudy."""
    # The margin starts in the middle of the year before, which is no reason to take that year's composite.
    year_before = scene.annual and scene.date == period[0] and "blue" in scene.bands
    if year_before or not period[0] <= scene.date <= period[1]:
        return replace(scene, unusable=OUT_OF_PERIOD)
    if not scene.unusable and scene.cloud is not None and scene.cloud >= max_cloud:
        return replace(scene, unusable=CLOUDY)
    return scene


def missing_bands_message(name: str, wanted: Mapping[str, str], found: Mapping[str, Band]) -> str | None:
    """The message for a scene that lacks bands; `wanted` gives the product's name for each role."""
    missing = [f"{layer} ({role})" for role, layer in wanted.items() if role not in found]
    if not missing:
        return None
    return f"{name} lacks {', '.join(missing)}. Add what is missing, or remove the scene."


def parse_day(text: str, name: str) -> dt.date:
    """YYYYMMDD or YYYYDDD from the file name `name`."""
    try:
        day = dt.datetime.strptime(text, "%Y%j" if len(text) == 7 else "%Y%m%d").date()
    except ValueError:
        day = None
    if day is None or day.year != int(text[:4]):
        raise InputError(f"{name}: '{text}' in its name is not a date. Restore the product's own name.")
    return day
