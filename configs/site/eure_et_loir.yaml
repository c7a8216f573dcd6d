# Eure-et-Loir, France, the region of site 2 in Wang et al. 2025.
# The box is approximate: it lies in the region, but is not the paper's own.
year: 2020
area: [1.45, 48.1, 1.85, 48.37]
imagery: {stac: planetary_computer, collection: landsat-c2-l2}
land_cover: {stac: planetary_computer, collection: esa-worldcover}
reference: {osm: true}
min_area_ha: 2
