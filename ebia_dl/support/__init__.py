"""What every layer uses: errors, text, files and the terminal. Nothing here knows about maps."""
