import datetime as dt
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from ebia_dl.geo.grid import Grid
from ebia_dl.io.vectors.class_columns import require_one_class
from ebia_dl.labels.legends import Cover
from ebia_dl.simulate.landscape import Landscape, LandUse
from ebia_dl.simulate.materials import Material
from ebia_dl.simulate.procedural import draw_landscape
from ebia_dl.simulate.region import CLIMATES, VILLAGE_KINDS, draw_region, with_villages
from ebia_dl.simulate.renderer import Overpass, Renderer
from ebia_dl.simulate.renderings import render_at_random
from ebia_dl.simulate.sensors import CLEAR, CLOUD, FILL
from ebia_dl.simulate.spectra import Palette
from ebia_dl.simulate.surface import ROOFS, make_surface
from ebia_dl.simulate.variations import as_wilderness, with_ragged_villages, with_ribbons, with_sea

CELLS = Grid("EPSG:32631", 600_000, 5_700_000, 5, 600, 600)
SUMMER = dt.date(2020, 7, 15)


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.fixture(scope="module")
def landscape():
    return draw_landscape(CELLS, rng())[0]


def rendering(landscape, climate="temperate", seed=0, resolution=30):
    surface = make_surface(landscape, draw_region(45, rng(seed), climate), rng(seed))
    return surface, Renderer(surface, resolution, 45, rng(seed)), Palette(surface.region, rng(seed))


def ndvi(values):
    return (values[3] - values[2]) / (values[3] + values[2])


def test_drawn_villages_differ_in_form_stand_apart_on_roads_and_hold_their_houses():
    landscape, villages = draw_landscape(replace(CELLS, height=1200, width=1200), rng())
    grid, outlines = landscape.grid, landscape.settlements
    assert {each.form for each in villages} == {"town", "clustered", "linear", "scattered"}
    assert shapely.union_all(outlines).area == pytest.approx(shapely.area(outlines).sum())
    assert shapely.area(outlines).max() > 10 * shapely.area(outlines).min()
    number = grid.rasterize(outlines, grid.window)
    assert (number[landscape.land_use == LandUse.BUILDING] > 0).mean() > 0.95
    assert set(number[landscape.land_use == LandUse.ROAD]) == set(range(len(villages) + 1))


@pytest.mark.parametrize("climate", CLIMATES)
def test_every_climate_gives_reflectance_with_dark_water_and_green_woods(landscape, climate):
    surface, renderer, palette = rendering(landscape, climate)
    year = np.stack([renderer.ground(palette, dt.date(2020, month, 15)) for month in range(1, 13)], 1)
    assert 0 < year.min() < np.percentile(year, 99.9) < 0.9
    water, trees = (renderer.mean_of(surface.cover() == each) > 0.8 for each in (Cover.WATER, Cover.TREES))
    assert np.median(year[4][:, water]) < 0.4 * np.median(year[4][:, ~water])
    assert np.median(ndvi(year).max(0)[trees]) > 0.4


def test_fields_follow_a_calendar_and_roofs_do_not(landscape):
    surface, renderer, palette = rendering(landscape)
    year = np.stack([ndvi(renderer.ground(palette, dt.date(2020, month, 15))) for month in range(1, 13)])
    fields, roofs = (renderer.mean_of(np.isin(surface.material, each)) for each in (Material.CROP, ROOFS))
    assert np.median(np.ptp(year, axis=0)[fields > 0.9]) > 0.4
    assert np.median(np.ptp(year, axis=0)[roofs > 0.4]) < 0.3


def test_residential_land_has_no_colour_of_its_own(landscape):
    """It nearly gives the label away, and real imagery does not show it."""
    blank = np.zeros_like(landscape.land_use)
    blank[300, 20:24] = LandUse.BUILDING
    zoned = blank.copy()
    zoned[100:500, 100:500] = LandUse.RESIDENTIAL
    plain, marked = (
        rendering(Landscape(CELLS, each, landscape.settlements[:0]))[0].kind for each in (blank, zoned)
    )
    assert (plain == marked)[100:500, 100:500].mean() > 0.85  # only quarries and the like keep off it


@pytest.mark.parametrize("around", [LandUse.FARMLAND, LandUse.GRASS, LandUse.FOREST])
def test_gardens_reach_as_far_on_any_land_as_on_residential_land(landscape, around):
    plain = np.full_like(landscape.land_use, around)
    zoned = plain.copy()
    zoned[200:400, 200:400] = LandUse.RESIDENTIAL
    for each in (plain, zoned):
        each[210:390:6, 210:390:6] = LandUse.BUILDING
    first, second = (rendering(Landscape(CELLS, e, landscape.settlements[:0]))[0] for e in (plain, zoned))
    assert (first.material == Material.GARDEN).any()
    np.testing.assert_equal(first.kind, second.kind)


def test_the_kinds_of_village_differ_in_their_roofs_earth_and_trees(landscape):
    inside = CELLS.rasterize(landscape.settlements, CELLS.window) > 0
    materials = {}
    for kind in VILLAGE_KINDS:
        regions = [with_villages(draw_region(10, rng(), "savanna"), kind, rng(seed)) for seed in range(3)]
        materials[kind] = [make_surface(landscape, region, rng()).material[inside] for region in regions]

    def most(*of):
        return max(materials, key=lambda kind: np.isin(materials[kind], of).mean())

    assert most(*ROOFS) in ("compact", "uniform")
    assert most(Material.SWEPT_EARTH) == "swept"
    assert most(Material.BROADLEAF, Material.CONIFER) == "shaded"


def test_crowns_hide_their_share_of_the_roofs(landscape):
    region = draw_region(10, rng(), "monsoon")
    bare, leafy = (
        (make_surface(landscape, replace(region, overhung=share), rng()).material == Material.ROOF).sum()
        for share in (0, 0.4)
    )
    assert leafy / bare == pytest.approx(0.6, abs=0.07)


def test_ragged_villages_get_houses_and_outlines_and_keep_out_of_the_water(landscape):
    ragged = with_ragged_villages(landscape, rng())
    before, after = (CELLS.rasterize(each.settlements, CELLS.window) > 0 for each in (landscape, ragged))
    assert (after & ~before).mean() > 0.01 and after[before].all()
    assert ((ragged.land_use == LandUse.WATER) == (landscape.land_use == LandUse.WATER)).all()
    region = with_villages(draw_region(10, rng(), "monsoon"), "uniform", rng())
    assert np.isin(make_surface(ragged, region, rng()).material[after & ~before], ROOFS).mean() > 0.05


@pytest.mark.parametrize(
    ("key", "material"), [("farm_ponds", Material.WATER), ("eroded", Material.SWEPT_EARTH)]
)
def test_ponds_and_worn_ground_lie_in_the_open_country(landscape, key, material):
    region, is_open = (
        draw_region(10, rng(), "monsoon"),
        CELLS.rasterize(landscape.settlements, CELLS.window) == 0,
    )
    without, added = (
        np.isin(make_surface(landscape, each, rng()).material, (material, Material.ROCK))
        for each in (region, replace(region, **{key: 0.08}))
    )
    assert added[is_open].mean() > without[is_open].mean() + 0.02
    assert added[~is_open].mean() < without[~is_open].mean() + 0.01


def test_sand_is_bright_and_burn_scars_are_dark(landscape):
    region = replace(draw_region(10, rng(), "savanna"), farmed=0, sandy=0.3, burnt=0.5)
    surface = make_surface(landscape, region, rng())
    renderer = Renderer(surface, 30, 10, rng())
    nir = renderer.ground(Palette(region, rng()), SUMMER)[3]
    sand, ash = (
        np.median(nir[renderer.mean_of(surface.material == m) > 0.8]) for m in (Material.SAND, Material.ASH)
    )
    assert ash < 0.6 * sand


@pytest.mark.parametrize("vary", [as_wilderness, with_ribbons, with_sea])
def test_a_varied_landscape_keeps_its_houses_and_its_outlines_together(landscape, vary):
    varied = vary(landscape, rng(1))
    inside = CELLS.rasterize(varied.settlements, CELLS.window) > 0
    assert shapely.is_valid(varied.settlements).all()
    assert shapely.area(varied.settlements).sum() != shapely.area(landscape.settlements).sum()
    assert inside[varied.land_use == LandUse.BUILDING].mean() > 0.95
    assert (varied.land_use[inside] == LandUse.WATER).mean() < 0.15


def test_a_quarter_that_the_map_does_not_outline_is_not_taught_as_open_country():
    landscape = draw_landscape(replace(CELLS, height=960, width=960), rng())[0]
    town = landscape.settlements[:1]
    made = render_at_random(replace(landscape, settlements=landscape.settlements[1:]), rng(3))
    in_town = made.grid.rasterize(town, made.grid.window) > 0
    assert made.labelled[in_town].mean() < 0.1 < 0.9 < made.labelled[~in_town].mean()


def test_the_seed_decides_the_picture(landscape):
    def picture(seed):
        _, renderer, palette = rendering(landscape, seed=seed)
        return renderer.scene(palette, Overpass(SUMMER, "oli"), rng())[0]

    np.testing.assert_equal(picture(1), picture(1))
    assert np.corrcoef(picture(1)[2].ravel(), picture(2)[2].ravel())[0, 1] < 0.7


def test_air_clouds_and_scan_gaps_show_as_they_do_in_real_scenes(landscape):
    _, renderer, palette = rendering(landscape)

    def scene(*overpass, date=SUMMER, seed=0):
        return renderer.scene(palette, Overpass(date, *overpass), rng(seed))

    surface, hazy = scene("oli")[0].mean((1, 2)), scene("oli", True)[0].mean((1, 2))
    assert hazy[0] > surface[0] + 0.04
    assert hazy[5] == pytest.approx(surface[5], abs=0.02)
    days = [scene("oli", False, 0.2, seed=seed) for seed in range(6)]  # thin cloud, and thick
    blue, quality = np.array([(values[0], quality) for values, quality in days]).swapaxes(0, 1)
    assert blue[quality == CLOUD].mean() > 3 * blue[quality == CLEAR].mean()
    assert 0.05 < (scene("etm")[1] == FILL).mean() < 0.35
    assert (scene("etm", date=dt.date(2001, 7, 15))[1] == CLEAR).all()


def test_a_cleared_village_loses_its_roofs_and_nothing_else_changes(landscape):
    surface = rendering(landscape)[0]
    village = landscape.settlements[:1]
    inside, near = (CELLS.rasterize(shapely.buffer(village, reach), CELLS.window) > 0 for reach in (0, 50))
    cleared = surface.without(village)
    assert np.isin(surface.material[inside], ROOFS).mean() > 0.05
    assert not np.isin(cleared.material[inside], ROOFS).any()
    np.testing.assert_equal(cleared.kind[~near], surface.kind[~near])


def test_the_demos_reference_has_each_villages_history_and_is_read_without_a_warning(site_file, caplog):
    path = site_file.with_name("reference.gpkg")
    assert {"form", "appears", "vanishes"} <= set(gpd.read_file(path))
    require_one_class(pd.concat([gpd.read_file(path)] * 5), path)  # as many as a large demo has
    assert not caplog.text
