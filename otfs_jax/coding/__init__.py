"""The LDPC transport block of 5G NR (3GPP TS 38.212). It knows no waveform."""
