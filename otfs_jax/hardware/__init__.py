"""What real radios do to their samples: amplifiers, oscillators, mixers and converters."""
