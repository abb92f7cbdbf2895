"""Time-varying taps, physical paths, delay profiles, fading and noise."""
