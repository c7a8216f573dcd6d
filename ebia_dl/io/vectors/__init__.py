"""Vector files and tables of shapes."""
