"""Frames, QAM, the modem and pilots."""
