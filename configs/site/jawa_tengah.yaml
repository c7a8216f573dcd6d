# Jawa Tengah, Indonesia, the region of site 5 in Wang et al. 2025.
# The box is approximate: it lies in the region, but is not the paper's own.
year: 2020
area: [110.7, -7.15, 110.97, -6.88]
imagery: {stac: planetary_computer, collection: landsat-c2-l2}
land_cover: {stac: planetary_computer, collection: esa-worldcover}
reference: {osm: true}
min_area_ha: 2
