"""File formats: bytes to named arrays and back. Nothing here knows what an array means."""
