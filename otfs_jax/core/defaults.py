"""The defaults that the library and the commands share. Reading them needs no JAX."""

# The paper's frame and channel.
NUM_SUBCARRIERS = 64
NUM_SYMBOLS = 32
GUARD_LENGTH = 21
GUARD = "cp"
SUBCARRIER_SPACING = 15e3
WAVEFORM = "otfs"
QAM_ORDER = 4
LABELS = "3gpp"
PROFILE = "VehB"
MAX_DOPPLER = 1e3
FADING = "jakes"
DELAY_MODE = "up"
PRECISION = "complex64"

PILOT_BOOST_DB = 20.0
PILOT_POWER = 0.1
PREAMBLE_LENGTH = 256
MCS_TABLE = 1
MAX_PATHS = 8

# Simulation and training.
SNR_DB = range(0, 21, 2)
TOLERANCE = 0.05
MAX_FRAMES = 8000
BLOCK_ERRORS = 100
HELD_OUT = 0.2
BENCH_REPEATS = 7

# Recordings and files.
RECEIVER = "detect"
FILE_RECEIVER = "mmse"  # Without a code, a file gets the paper's equalizer.
DATA_ORDER = "columns"
BYTE_ORDER = "little"
