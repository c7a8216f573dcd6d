"""The ways from features to a settlement score, behind one protocol. Routes do not import each other."""
