"""What every layer uses: errors, checks of arguments, atomic writes, the progress bar."""
