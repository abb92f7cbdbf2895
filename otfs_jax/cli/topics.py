"""The headings under which --help lists options. Any other option is the command's own."""

TOPICS = {
    "Frame": (
        "num_subcarriers num_symbols guard guard_length subcarrier_spacing waveform "
        "chirp_rates pulse pulse_oversample pulse_reach doppler_rolloff qam labels data_order"
    ),
    "Code": "code_rate mcs mcs_table",
    "Channel": (
        "profile also_profiles delay_spread path_delays path_powers max_doppler speed "
        "num_paths carrier doppler_offset doppler_rate fading delay_mode"
    ),
    "Antennas": "receive_antennas send_antennas correlation send_powers send_doppler_offsets",
    "Pilot": (
        "pilot max_delay pilot_boost pilot_phase pilot_position doppler_guard delay_guard "
        "pilot_power"
    ),
    "Hardware": (
        "amplifier backoff smoothness amplifier_inputs amplifier_outputs amplifier_phases "
        "phase_noise phase_offsets phase_levels impulse_rate impulse_power iq_gain iq_phase "
        "converter_bits converter_step"
    ),
    "Radio": (
        "preamble preamble_length frames_per_preamble gap oversample sample_rate offset "
        "carrier_offset max_carrier_offset swap_iq conjugate q_delay"
    ),
    "Files": (
        "sample_type byte_order samples_name grid_name gains_name delays_name "
        "dopplers_name taps_name paths"
    ),
    "Machine": "precision devices coordinator num_processes process_id no_cache",
}
OWN = "Options"


def topic_of(name: str | None) -> str:
    """The heading of the option with this name."""
    return next((key for key, names in TOPICS.items() if name in names.split()), OWN)
