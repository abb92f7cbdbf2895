"""Users' recordings, results and configuration files."""
