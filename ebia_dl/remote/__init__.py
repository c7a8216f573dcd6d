"""Everything that touches the network: STAC catalogues, their files, and Overpass."""
