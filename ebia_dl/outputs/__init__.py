"""What commands write: maps, reports, and the record of a run."""
