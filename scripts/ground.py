"""The real ground that the shipped model learns from, is tuned on and is scored on.

DATA is a folder with `sites/` and `scenes/`, as docs/accuracy.md describes. Each place has one use:
`training` for the weights, `tuning` for the post-processing, and `test` for neither.

`model_labelled/` has outlines for three scenes of Asia, which a model made from the imagery alone. Those of
Nanjing are the ground that has the colour of roofs on both dates, without its quarries and water.
`town` is settlement, `none` is open country, and the ground between is unknown. They lie outside
those scenes' boxes. The three are cut in two: `NAME_half` is learnt from, and the other
half is a test. The places of `TAUGHT` are learnt from with a teacher's map, and never with their own labels.
"""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio.features import shapes
from scipy import fft, ndimage
from scipy.sparse.csgraph import connected_components

import ebia_dl
from ebia_dl.common.arrays import Array
from ebia_dl.config import Site
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.scene import ROLES
from ebia_dl.simulate.files import write_raster

CONTINENTS = {
    "Africa": "angola blue_nile",
    "Asia": "nanjing mettur sundarbans",
    "Europe": "wageningen juelich beetzsee crete vega_baja aquileia zamora",
    "North America": "momotombo",
    "South America": "ibirite manaus olinda porto_velho talca tucurui corumba",
}
# Angola is split by region: the east and the south-west are the test, Cuanza and the Cubango the tuning.
TEST = {
    *(f"angola_{number}" for number in (14, 16, 17, 19, 29, 20, 24, 25, 28, 30, 31)),
    *("nanjing", "mettur", "sundarbans", "ibirite", "corumba", "momotombo", "talca"),
}
TUNING = {*(f"angola_{number}" for number in (10, 11, 12, 13, 26, 27)), "aquileia"}
# The half of a scene that is learnt from: the northings between which it lies.
HALVES = {
    "nanjing": (0, 3_539_295),
    "mettur": (1_299_700, 1e7),
    "sundarbans": (2_461_000, 1e7),
    "ibirite": (0, 7_782_400),  # its mines
    "corumba": (-2_200_000, 0),  # burn scars
}
YEARS = {"nanjing": (2000, 2002), "ibirite": (1990, 2022)}
SCORED_BOXES = {"nanjing", "ibirite"}  # these scenes' boxes reach no weight
LEARNT_BOXES = {"mettur", "sundarbans"}  # these boxes of empty ground are learnt, in either half
TAUGHT = {"sites/wageningen": 1990, "sites/illinois": 2023, "scenes/zamora": 2020}  # and the year of each
APART_M = 1500  # between taught and scored ground
PATCH_SHARES = {"training": 0.6, "test": 1 / 3, "tuning": 0.07}

LANDSAT = "Landsat imagery courtesy of the U.S. Geological Survey"
SENTINEL = "Contains modified Copernicus Sentinel data"
OUTLINES = "Settlement outlines © OpenStreetMap contributors, ODbL"
WORLDCOVER = "Land cover © ESA WorldCover project, CC BY 4.0"
MODEL_LABELLED = Path(__file__).parent / "model_labelled"
BUILT_UP = 50  # WorldCover's code


@dataclass(frozen=True)
class Place:
    site: Site
    use: str
    continent: str | None  # None for a WorldCover patch, whose place is unknown
    boxes: Path | None = None  # model-labelled, with a `class` of `town` or `none`
    drawn: Path | None = None  # likewise, but outlines
    has_outlines: bool = False  # drawn by people, and so fit to score against


def places(data: Path, work: Path) -> list[Place]:
    """Every site, scene and patch. The files that this needs beside them are written into `work`."""
    data, work = data.absolute(), work.absolute()
    sites = [file.parent for file in sorted(data.glob("sites/*/site.yaml"))]
    found = [_place(folder, "test", work) for folder in sites if folder.name != "illinois"]  # it is taught
    for file in sorted(data.glob("scenes/*/site.yaml")):
        if f"scenes/{(name := file.parent.name)}" in TAUGHT:
            continue
        use = "test" if name in TEST else "tuning" if name in TUNING else "training"
        place = _place(file.parent, use, work)
        found += _halves(place, work) if name in HALVES else [place]
    return [*found, *_patches(data / "scenes/worldcover_patches.npz", work / "patches")]


def taught_sites(data: Path, teacher: str, work: Path) -> Iterator[Site]:
    """Temperate farmland that no figure is scored on, with the `teacher`'s map of it as the reference.

    No label of these places is read. At Wageningen, the scene of 1990 reaches far beyond the scored ground.
    """
    data, work = data.absolute(), work.absolute()
    with rasterio.open(data / "sites/wageningen/landcover.tif") as file:
        scored = gpd.GeoSeries([shapely.box(*file.bounds).buffer(APART_M)], crs=file.crs)
    for folder, year in TAUGHT.items():
        site = ebia_dl.load_site(data / folder)
        site = Site(name=f"taught_{site.name}", year=year, imagery=site.imagery, credits=(LANDSAT,))
        out = work / site.name
        if not (area := out / "area.gpkg").exists():
            crs = ebia_dl.predict(site, teacher, out, report=False).crs
            with rasterio.open(out / "probability.tif") as file:
                whole = shapely.box(*file.bounds)
            _write_polygons(area, [whole - scored.to_crs(crs)[0] if "wageningen" in folder else whole], crs)
        yield replace(
            site, reference={"path": out / "settlements.gpkg", "checked": True}, reference_area=area
        )


def _place(folder: Path, use: str, work: Path) -> Place:
    site = replace(ebia_dl.load_site(folder), land_cover=None, radar=())
    country = folder.name.rstrip("_0123456789")
    continent = next(name for name, members in CONTINENTS.items() if country in members.split())
    credits = (SENTINEL if site.name in ("aquileia", "sundarbans") else LANDSAT,)
    if (boxes := folder / "areas.gpkg").exists():
        return Place(_with_areas(replace(site, credits=credits), boxes), use, continent, boxes)
    if not (outlines := folder / "reference.gpkg").exists():
        return Place(replace(site, reference=None, reference_area=None), use, continent)
    site = replace(site, reference=outlines, min_area_ha=2, credits=(*credits, OUTLINES))
    if site.name.startswith(
        "angola"
    ):  # a tile is outlined all over, though its villages may keep to a corner
        with rasterio.open(next(folder.glob("*.tif"))) as file:
            whole = _write_polygons(work / f"{site.name}.gpkg", [shapely.box(*file.bounds)], file.crs)
        site = replace(site, reference_area=whole)
    return Place(site, use, continent, has_outlines=True)


def _with_areas(site: Site, areas: Path) -> Site:
    """The site, labelled by polygons whose `class` is `town` or `none`."""
    layers = {
        each: {"path": areas, "where": {"class": each}, "checked": True}
        for each in gpd.read_file(areas)["class"]
    }
    town = layers.get("town")
    return replace(site, reference=town, reference_area=town, no_settlement=layers.get("none"))


def _halves(place: Place, work: Path) -> list[Place]:
    """The half of a scene to learn from, and the half to score on."""
    name = place.site.name
    learnt, scored = work / f"{name}_learnt.gpkg", work / f"{name}_scored.gpkg"
    if not scored.exists():
        work.mkdir(parents=True, exist_ok=True)
        boxes = gpd.read_file(place.boxes)[["class", "geometry"]]
        drawn = gpd.read_file(MODEL_LABELLED / f"{name}.geojson").to_crs(boxes.crs)[["class", "geometry"]]
        south, north = HALVES[name]
        half = shapely.box(0, south, 1e6, north)
        inside = drawn.clip(half, keep_geom_type=True)
        (pd.concat([boxes, inside]) if name in LEARNT_BOXES else inside).to_file(learnt)
        rest = drawn.set_geometry(drawn.difference(half))
        rest[~rest.is_empty].to_file(scored)
    learnt_site = _with_areas(replace(place.site, name=f"{name}_half"), learnt)
    years = YEARS.get(name, (place.site.year,))
    return [
        *(Place(replace(learnt_site, year=year), "training", place.continent) for year in years),
        replace(place, boxes=place.boxes if name in SCORED_BOXES else None, drawn=scored),
    ]


def _write_polygons(path: Path, polygons: list[shapely.Geometry], crs: object) -> Path:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        gpd.GeoSeries(polygons, crs=crs).to_file(path)
    return path


def _patches(archive: Path, work: Path) -> Iterator[Place]:
    if not (listing := work / "groups.json").exists():
        with np.load(archive) as arrays:
            reflectance, codes = arrays["reflectance"], arrays["worldcover"]
        for number, patch in enumerate(zip(reflectance, codes, strict=True)):
            _write_patch(work / f"patch_{number:03}", number, *patch)
        listing.write_text(json.dumps(same_place(codes).tolist()))
    groups = np.array(json.loads(listing.read_text()))
    uses, lacking = {}, {use: share * len(groups) for use, share in PATCH_SHARES.items()}
    for group, count in Counter(groups.tolist()).most_common():
        uses[group] = max(lacking, key=lambda use: lacking[use] / PATCH_SHARES[use])
        lacking[uses[group]] -= count
    for number, group in enumerate(groups):
        folder = work / f"patch_{number:03}"
        imagery = {
            "path": folder / "reflectance.tif",
            "date": "2020-07-01",
            "bands": dict(zip(ROLES, range(1, 7), strict=True)),
            "scale": 1e-4,
            "offset": 0,
            "checked": True,
        }
        keys = {"no_settlement": folder / "labelled.gpkg"}
        if (folder / "outlines.gpkg").exists():
            outlines = {"path": folder / "outlines.gpkg", "checked": True}
            keys = {"reference": outlines, "reference_area": folder / "labelled.gpkg"}
        site = Site(
            name=folder.name,
            year=2020,
            imagery=imagery,
            min_area_ha=2,
            credits=(LANDSAT, SENTINEL, WORLDCOVER),
            land_cover={"path": folder / "worldcover.tif", "legend": "worldcover"},
            **keys,
        )
        yield Place(site, uses[group], None)


def _write_patch(folder: Path, number: int, reflectance: Array, codes: Array) -> None:
    """A patch has no known position, so it is given one in the open Atlantic."""
    grid = Grid(
        "EPSG:32626", 300_000 + 6000 * (number % 20), 2_500_000 - 6000 * (number // 20), 30, *codes.shape
    )
    write_raster(folder / "reflectance.tif", reflectance, grid)
    write_raster(folder / "worldcover.tif", codes, grid)
    settled, unknown = settlements_of(codes == BUILT_UP)
    for name, mask in (("outlines", settled), ("labelled", ~unknown)):
        if mask.any():
            traced = shapes(mask.astype(np.uint8), mask, transform=grid.transform)
            _write_polygons(folder / f"{name}.gpkg", [shapely.geometry.shape(g) for g, _ in traced], grid.crs)


def settlements_of(built: Array) -> tuple[Array, Array]:
    """Where built-up pixels surely make a settlement, and where they leave it in doubt.

    A road or a lone farm is none. A small cluster may be a hall or a junction, and the product leaves out
    gardens, so thinly built ground may be either.
    """

    def density(pixels: float) -> Array:
        return ndimage.gaussian_filter(built.astype(np.float32), pixels)

    numbers = ndimage.label(ndimage.binary_opening(density(1.5) > 0.3, np.ones((3, 3))))[0]
    is_sure = np.bincount(numbers.ravel()) >= 55  # 5 ha
    is_sure &= np.bincount(numbers[ndimage.minimum_filter(numbers > 0, 6)], minlength=len(is_sure)) > 0
    settled = (numbers > 0) & is_sure[numbers]
    return settled, ~settled & ((density(3.5) > 0.11) | (numbers > 0))


def same_place(codes: Array) -> Array:
    """A number for each patch, shared by those that overlap: their land cover then matches at some shift."""
    layers = np.stack([codes == code for code in (10, 30, 40, 50, 80)], 1).astype(np.float32)
    edges = ndimage.gaussian_filter(layers, 1, axes=(2, 3)) - ndimage.gaussian_filter(layers, 3, axes=(2, 3))
    edges = edges[..., ::2, ::2]
    size = (2 * edges.shape[-1],) * 2
    spectra, whole = fft.rfft2(edges, size), fft.rfft2(np.ones(edges.shape[-2:], np.float32), size)
    energy = fft.rfft2((edges**2).sum(1), size)
    own, other = fft.irfft2(energy * whole.conj()).clip(0), fft.irfft2(whole * energy.conj()).clip(0)
    likeness = np.zeros((len(codes),) * 2)
    for first in range(len(codes)):
        shared = fft.irfft2((spectra[first] * spectra[first:].conj()).sum(1))
        # The constant keeps a sliver with one edge in it from matching by chance.
        likeness[first, first:] = (shared / (np.sqrt(own[first] * other[first:]) + 8)).max((1, 2))
    return connected_components(likeness > 0.5, directed=False)[1]
