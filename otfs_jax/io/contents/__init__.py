"""What a file's variables mean: samples, antennas, the channel, bits and payloads."""
