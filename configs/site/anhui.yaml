# Anhui, China, the region of site 1 in Wang et al. 2025.
# The box is approximate: it lies in the region, but is not the paper's own.
year: 2020
area: [116.45, 33.0, 116.85, 33.3]
imagery: {stac: planetary_computer, collection: landsat-c2-l2}
land_cover: {stac: planetary_computer, collection: esa-worldcover}
reference: {osm: true}
min_area_ha: 2
