"""Deciding change from the evidence of all years together."""
