"""Everything that touches the network: STAC catalogues and their files, Overpass, and Overture Maps."""
