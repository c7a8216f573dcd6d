"""Other people's formats and services, read and written."""
