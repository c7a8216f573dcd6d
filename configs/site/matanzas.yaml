# Matanzas, Cuba, the region of site 4 in Wang et al. 2025.
# The box is approximate: it lies in the region, but is not the paper's own.
year: 2020
area: [-81.2, 22.6, -80.9, 22.87]
imagery: {stac: planetary_computer, collection: landsat-c2-l2}
land_cover: {stac: planetary_computer, collection: esa-worldcover}
reference: {osm: true}
min_area_ha: 2
