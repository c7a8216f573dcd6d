"""What every layer uses: the array type, atomic writes, cache keys and the shipped files."""
